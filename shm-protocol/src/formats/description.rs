//! The files that tell a stub what it stands in for.
//!
//! A stub bundle holds one [`Index`], which is all that `lv2_descriptor` reads, and one [`Plugin`]
//! file for each wrapped plugin, read at `instantiate`. Both are JSON that users keep, so a new field
//! needs a default. [`Plugin`] also crosses to the server as postcard, which rules out serde's
//! `flatten`, `untagged` and `skip_serializing_if`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::machine::Machine;
use super::originals::EditorFile;
use super::path_bytes;
pub use super::settings::{Mode, OnFailure, Settings};

/// The format version that this release writes, and the newest that it reads.
pub const FORMAT: u32 = 2;
/// The name of the [`Index`] in a stub bundle.
pub const INDEX_FILE: &str = "lv2bridge.json";
/// The name of the stub library in a stub bundle.
pub const STUB_FILE: &str = "lv2bridge-stub.so";
/// The name of the program in a stub bundle that starts a server with an emulator, a launcher or confinement.
pub const STARTER_FILE: &str = "lv2bridge-starter";

/// The name, in a stub bundle, of the server for this processor's plugins of this word size.
pub fn server_file(bits: u8) -> String {
    Machine::OWN.with_bits(bits).server_file()
}

/// The list of what a stub bundle's library offers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    /// See [`FORMAT`].
    pub format: u32,
    /// The wrapped plugins, in the order of `lv2_descriptor`.
    pub plugins: Vec<Entry>,
    /// The unwrapped plugins of the bundles that it displaces. The stub loads them into the host.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub siblings: Vec<Entry>,
    /// The editors that it loads into the host for unwrapped plugins.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub editors: Vec<UnwrappedEditor>,
}

/// An original's editor in an [`Index`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnwrappedEditor {
    /// Its URI, and where its library was at `wrap`.
    #[serde(flatten)]
    pub file: EditorFile,
    /// The URIs of the siblings that have it.
    pub plugins: Vec<String>,
}

/// One plugin in an [`Index`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The URI that the host sees.
    pub uri: String,
    /// The name of its [`Plugin`] file in the stub bundle.
    pub file: String,
    /// What the original's `extension_data` answered when it was wrapped.
    pub interfaces: Vec<Interface>,
}

/// An extension interface that the bridge carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Interface {
    /// `state:interface`.
    State,
    /// `work:interface`.
    Worker,
    /// `opts:interface`.
    Options,
    /// KXStudio's programs.
    Programs,
    /// Ardour's MIDI name documents.
    Midnam,
    /// Ardour's inline display.
    InlineDisplay,
}

impl Interface {
    /// Every interface.
    pub const ALL: [Self; 6] = [
        Self::State,
        Self::Worker,
        Self::Options,
        Self::Programs,
        Self::Midnam,
        Self::InlineDisplay,
    ];

    /// The URI that `extension_data` is asked for.
    pub const fn uri(self) -> &'static std::ffi::CStr {
        match self {
            Self::State => c"http://lv2plug.in/ns/ext/state#interface",
            Self::Worker => c"http://lv2plug.in/ns/ext/worker#interface",
            Self::Options => c"http://lv2plug.in/ns/ext/options#interface",
            Self::Programs => c"http://kxstudio.sf.net/ns/lv2ext/programs#Interface",
            Self::Midnam => c"http://ardour.org/lv2/midnam#interface",
            Self::InlineDisplay => c"http://harrisonconsoles.com/lv2/inlinedisplay#interface",
        }
    }
}

/// One line of the output of `lv2bridge-server --probe BINARY BUNDLE URI...`, as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Probe {
    /// The plugin that was asked for.
    pub uri: String,
    /// Its interfaces, or why the binary does not yield it.
    pub interfaces: Result<Vec<Interface>, String>,
}

/// Everything that stub and server know of one original plugin.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Plugin {
    /// The original's URI.
    pub uri: String,
    /// The original's name.
    pub name: String,
    /// The original's minor and micro version, if it states them.
    pub version: Option<(u32, u32)>,
    /// The original's bundle folder.
    #[serde(with = "path_bytes")]
    pub bundle: PathBuf,
    /// The original's library.
    #[serde(with = "path_bytes")]
    pub binary: PathBuf,
    /// The library of the dynamic manifest that declares the original, if one does.
    #[serde(default, with = "path_bytes::optional")]
    pub generator: Option<PathBuf>,
    /// Whether the user chose this build over the one that hosts would load. Format 1 does not say.
    #[serde(default)]
    pub is_pinned: Option<bool>,
    /// The word size of `binary`: 32 or 64.
    pub bits: u8,
    /// Whether `binary` is for an ARM processor, and not an x86.
    #[serde(default)]
    pub is_arm: bool,
    /// Files that the bundle of a confined plugin names, and that it may not read. A host that passes one on
    /// from a preset does not speak for the user.
    #[serde(default, with = "path_bytes::list")]
    pub withheld: Vec<PathBuf>,
    /// The Turtle files that this description was read from.
    pub sources: Vec<Source>,
    /// The original's ports, by index.
    pub ports: Vec<Port>,
    /// Whether an optional latency output follows the original's ports in the stub.
    pub appended_latency_port: bool,
    /// Whether an optional `lv2:freeWheeling` input follows all of those.
    #[serde(default)]
    pub appended_free_wheeling_port: bool,
    /// The original's `lv2:requiredFeature` values.
    pub required_features: Vec<String>,
    /// The original's `lv2:optionalFeature` values.
    pub optional_features: Vec<String>,
    /// The original's `opts:requiredOption` values.
    pub required_options: Vec<String>,
    /// The original's `state:state`, for hosts that do not load it themselves.
    pub default_state: Vec<DefaultProperty>,
    /// The original's editor, if it has one that the bridge carries.
    #[serde(default)]
    pub editor: Option<super::editor::Description>,
    /// What the user chose at `wrap`.
    pub settings: Settings,
}

impl Plugin {
    /// Whether it is certain, without reading any Turtle, that this is still the build to load.
    pub fn is_as_wrapped(&self) -> bool {
        self.generator.is_none()
            && !self.may_be_foreign()
            && self.sources.iter().all(Source::is_current)
    }

    /// Whether the host is in a Flatpak, whose own build comes first: it fits the runtime's libraries.
    pub fn may_be_foreign(&self) -> bool {
        self.is_pinned != Some(true) && Path::new("/.flatpak-info").exists()
    }

    /// The machine that `binary` is for.
    pub fn machine(&self) -> Machine {
        Machine::new(self.is_arm, self.bits != 32)
    }

    /// Notes the machine that `binary` is for.
    pub fn set_machine(&mut self, machine: Machine) {
        (self.bits, self.is_arm) = (machine.bits(), machine.is_arm());
    }

    /// Asks for this process's machine where the original is out of sight, since any build that the
    /// host has itself is for that.
    pub fn suit_host(&mut self) {
        if self.machine() != Machine::OWN && !self.bundle.exists() {
            self.set_machine(Machine::OWN);
            self.settings.sysroot = None;
        }
    }

    /// Whether the original requires this feature.
    pub fn requires(&self, feature: &std::ffi::CStr) -> bool {
        lists(&self.required_features, feature)
    }

    /// Whether the original requires this feature or lists it as optional.
    pub fn supports(&self, feature: &std::ffi::CStr) -> bool {
        self.requires(feature) || lists(&self.optional_features, feature)
    }

    /// Whether the original requires this option.
    pub fn requires_option(&self, key: &std::ffi::CStr) -> bool {
        lists(&self.required_options, key)
    }

    /// Whether the bridge may delay this plugin's output, so that the stub needs a latency port.
    pub fn may_add_latency(&self) -> bool {
        self.settings.mode == Mode::Pipelined
            || self.requires(crate::lv2::uris::FIXED_BLOCK_LENGTH)
            || self.requires(crate::lv2::uris::POWER_OF_2_BLOCK_LENGTH)
    }

    /// The ports that only the stub has, with their indices. Sessions store their symbols.
    pub fn appended_ports(&self) -> impl Iterator<Item = (u32, Port)> + use<> {
        let port = |symbol: &str, role| Port {
            symbol: symbol.into(),
            output: role == Role::Latency,
            optional: true,
            role: Some(role),
            ..Port::default()
        };
        let ports = [
            (self.appended_latency_port).then(|| port("lv2bridge_latency", Role::Latency)),
            (self.appended_free_wheeling_port)
                .then(|| port("lv2bridge_free_wheeling", Role::FreeWheeling)),
        ];
        (crate::narrow(self.ports.len())..).zip(ports.into_iter().flatten())
    }
}

pub(crate) fn lists(uris: &[String], uri: &std::ffi::CStr) -> bool {
    uris.iter()
        .any(|listed| listed.as_bytes() == uri.to_bytes())
}

/// A file, and enough of its metadata to notice that it was replaced or edited.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// Where it is.
    #[serde(with = "path_bytes")]
    pub path: PathBuf,
    /// Its size in bytes.
    pub size: u64,
    /// Its status-change time, in seconds and nanoseconds. Package managers preserve the
    /// modification time, but cannot preserve this.
    pub changed: (i64, i64),
}

impl Source {
    /// The file as it is now.
    pub fn of(path: &Path) -> io::Result<Self> {
        let metadata = fs::metadata(path)?;
        Ok(Self {
            path: path.to_owned(),
            size: metadata.size(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        })
    }

    /// Whether the file is still as recorded.
    pub fn is_current(&self) -> bool {
        Self::of(&self.path).is_ok_and(|now| now == *self)
    }
}

/// One port of a plugin.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Port {
    /// Its `lv2:symbol`.
    pub symbol: String,
    /// The type of its buffer, before any morphing.
    pub kind: PortKind,
    /// Whether the plugin writes it.
    pub output: bool,
    /// Whether it is `lv2:connectionOptional`.
    pub optional: bool,
    /// Whether it is a side chain, which a bypass leaves out.
    pub side_chain: bool,
    /// Its `lv2:default`, or else the value in its range that is nearest to zero. Always finite.
    pub default: f32,
    /// Its `rsz:minimumSize` in bytes, or zero.
    pub minimum_size: u32,
    /// What it means to the host, where the bridge has to know.
    pub role: Option<Role>,
    /// Whether it can change its type.
    pub morph: Option<Morph>,
}

/// The type of a port's buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PortKind {
    /// One float.
    #[default]
    Control,
    /// A float for each frame, meant to be heard.
    Audio,
    /// A float for each frame, meant as a control.
    Cv,
    /// An atom port whose buffer type is `atom:Sequence`, or is not stated.
    Sequence,
    /// An atom port that holds one atom of another type.
    Atom,
    /// A port of the old event extension.
    Event,
    /// An optional port of a type that the bridge does not know. It stays unconnected.
    Unknown,
}

/// A control port's meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// An output designated `lv2:latency`, or marked `lv2:reportsLatency`.
    Latency,
    /// An input designated `lv2:freeWheeling`.
    FreeWheeling,
    /// An input designated `lv2:enabled`, through which the host bypasses the plugin.
    Enabled,
}

/// Who changes a morph port's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Morph {
    /// `morph:MorphPort`: the host does.
    ByHost,
    /// `morph:AutoMorphPort`: the plugin does, after the host has changed another port.
    Auto,
}

/// One property of a plugin's default state.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DefaultProperty {
    /// The URI of its key.
    pub key: String,
    /// Its value.
    pub value: DefaultValue,
}

/// An atom whose URIDs are not mapped yet.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DefaultValue {
    /// An atom that holds no URID: the URI of its type, and its body. A path is absolute.
    Plain(String, Vec<u8>),
    /// An `atom:URID`.
    Urid(String),
    /// An `atom:Vector`: the URI of its elements' type, the size of one, and all their bodies.
    Vector(String, u32, Vec<u8>),
    /// An `atom:Tuple`.
    Tuple(Vec<DefaultValue>),
    /// An `atom:Object`: the URI of its type, if any, and its properties.
    Object(Option<String>, Vec<DefaultProperty>),
}

impl Index {
    /// The wrapped plugin or the sibling with this URI.
    pub fn entry(&self, uri: &[u8]) -> Option<&Entry> {
        let mut entries = self.plugins.iter().chain(&self.siblings);
        entries.find(|entry| entry.uri.as_bytes() == uri)
    }

    /// Reads a stub bundle's index. The error names the file and the cause.
    pub fn read(bundle: &Path) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let path = bundle.join(INDEX_FILE);
        let text = read(&path)?;
        let Versioned { format } = parse(&path, &text)?;
        if format > FORMAT {
            return Err(format!(
                "{} has format {format}, but this lv2bridge reads up to {FORMAT}. \
                 Upgrade lv2bridge, or wrap the plugin again.",
                path.display()
            ));
        }
        parse(&path, &text)
    }
}

impl Entry {
    /// Reads this entry's plugin file. The error names the file and the cause.
    pub fn read(&self, bundle: &Path) -> Result<Plugin, String> {
        let path = bundle.join(&self.file);
        parse(&path, &read(&path)?)
    }
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

fn parse<T: DeserializeOwned>(path: &Path, text: &[u8]) -> Result<T, String> {
    serde_json::from_slice(text).map_err(|error| {
        format!(
            "{} is damaged ({error}). Wrap the plugin again.",
            path.display()
        )
    })
}
