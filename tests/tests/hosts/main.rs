//! Wrapped plugins in real, unmodified hosts.

mod ardour;
mod files;
mod jalv;
mod pipewire;
mod presets;
mod sides;
mod sound;

const AMP: &str = "http://lv2plug.in/plugins/eg-amp";
const DELAY: &str = "http://drobilla.net/plugins/mda/Delay";
const SAMPLER: &str = "http://lv2plug.in/plugins/eg-sampler";
