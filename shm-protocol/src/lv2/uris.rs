//! The URIs that the bridge acts on, and which features it carries.

use std::ffi::CStr;

macro_rules! uris {
    ($($name:ident = $uri:literal;)*) => {
        $(
            #[doc = concat!("`", stringify!($uri), "`")]
            pub const $name: &CStr = $uri;
        )*
    };
}
pub(crate) use uris;

uris! {
    URID_MAP = c"http://lv2plug.in/ns/ext/urid#map";
    URID_UNMAP = c"http://lv2plug.in/ns/ext/urid#unmap";
    URI_MAP = c"http://lv2plug.in/ns/ext/uri-map";
    EVENT = c"http://lv2plug.in/ns/ext/event";
    LOG = c"http://lv2plug.in/ns/ext/log#log";
    OPTIONS = c"http://lv2plug.in/ns/ext/options#options";
    WORKER_SCHEDULE = c"http://lv2plug.in/ns/ext/worker#schedule";
    RESIZE = c"http://lv2plug.in/ns/ext/resize-port#resize";
    BOUNDED_BLOCK_LENGTH = c"http://lv2plug.in/ns/ext/buf-size#boundedBlockLength";
    FIXED_BLOCK_LENGTH = c"http://lv2plug.in/ns/ext/buf-size#fixedBlockLength";
    POWER_OF_2_BLOCK_LENGTH = c"http://lv2plug.in/ns/ext/buf-size#powerOf2BlockLength";
    COARSE_BLOCK_LENGTH = c"http://lv2plug.in/ns/ext/buf-size#coarseBlockLength";
    IN_PLACE_BROKEN = c"http://lv2plug.in/ns/lv2core#inPlaceBroken";
    HARD_RT_CAPABLE = c"http://lv2plug.in/ns/lv2core#hardRTCapable";
    IS_LIVE = c"http://lv2plug.in/ns/lv2core#isLive";
    MAP_PATH = c"http://lv2plug.in/ns/ext/state#mapPath";
    MAKE_PATH = c"http://lv2plug.in/ns/ext/state#makePath";
    FREE_PATH = c"http://lv2plug.in/ns/ext/state#freePath";
    LOAD_DEFAULT_STATE = c"http://lv2plug.in/ns/ext/state#loadDefaultState";
    THREAD_SAFE_RESTORE = c"http://lv2plug.in/ns/ext/state#threadSafeRestore";
    STATE_CHANGED = c"http://lv2plug.in/ns/ext/state#StateChanged";
    STRICT_BOUNDS = c"http://lv2plug.in/ns/ext/port-props#supportsStrictBounds";
    PROGRAMS_HOST = c"http://kxstudio.sf.net/ns/lv2ext/programs#Host";
    MIDNAM_UPDATE = c"http://ardour.org/lv2/midnam#update";
    QUEUE_DRAW = c"http://harrisonconsoles.com/lv2/inlinedisplay#queue_draw";
    MIN_BLOCK_LENGTH = c"http://lv2plug.in/ns/ext/buf-size#minBlockLength";
    MAX_BLOCK_LENGTH = c"http://lv2plug.in/ns/ext/buf-size#maxBlockLength";
    NOMINAL_BLOCK_LENGTH = c"http://lv2plug.in/ns/ext/buf-size#nominalBlockLength";
    SEQUENCE_SIZE = c"http://lv2plug.in/ns/ext/buf-size#sequenceSize";
    SAMPLE_RATE = c"http://lv2plug.in/ns/ext/parameters#sampleRate";
    CURRENT_TYPE = c"http://lv2plug.in/ns/ext/morph#currentType";
    CONTROL_PORT = c"http://lv2plug.in/ns/lv2core#ControlPort";
    AUDIO_PORT = c"http://lv2plug.in/ns/lv2core#AudioPort";
    CV_PORT = c"http://lv2plug.in/ns/lv2core#CVPort";
    ATOM_BLANK = c"http://lv2plug.in/ns/ext/atom#Blank";
    ATOM_CHUNK = c"http://lv2plug.in/ns/ext/atom#Chunk";
    ATOM_DOUBLE = c"http://lv2plug.in/ns/ext/atom#Double";
    ATOM_FLOAT = c"http://lv2plug.in/ns/ext/atom#Float";
    ATOM_INT = c"http://lv2plug.in/ns/ext/atom#Int";
    ATOM_LONG = c"http://lv2plug.in/ns/ext/atom#Long";
    ATOM_OBJECT = c"http://lv2plug.in/ns/ext/atom#Object";
    ATOM_PATH = c"http://lv2plug.in/ns/ext/atom#Path";
    ATOM_SEQUENCE = c"http://lv2plug.in/ns/ext/atom#Sequence";
    ATOM_TUPLE = c"http://lv2plug.in/ns/ext/atom#Tuple";
    ATOM_URID = c"http://lv2plug.in/ns/ext/atom#URID";
    ATOM_VECTOR = c"http://lv2plug.in/ns/ext/atom#Vector";
    MIDI_EVENT = c"http://lv2plug.in/ns/ext/midi#MidiEvent";
    LOG_ERROR = c"http://lv2plug.in/ns/ext/log#Error";
    LOG_TRACE = c"http://lv2plug.in/ns/ext/log#Trace";
    LOG_WARNING = c"http://lv2plug.in/ns/ext/log#Warning";
    PATCH_GET = c"http://lv2plug.in/ns/ext/patch#Get";
    PATCH_SET = c"http://lv2plug.in/ns/ext/patch#Set";
    TIME_POSITION = c"http://lv2plug.in/ns/ext/time#Position";
    TIME_FRAME = c"http://lv2plug.in/ns/ext/time#frame";
    TIME_SPEED = c"http://lv2plug.in/ns/ext/time#speed";
    TIME_BAR = c"http://lv2plug.in/ns/ext/time#bar";
    TIME_BAR_BEAT = c"http://lv2plug.in/ns/ext/time#barBeat";
    TIME_BEAT = c"http://lv2plug.in/ns/ext/time#beat";
    TIME_BEATS_PER_BAR = c"http://lv2plug.in/ns/ext/time#beatsPerBar";
    TIME_BEATS_PER_MINUTE = c"http://lv2plug.in/ns/ext/time#beatsPerMinute";
}

/// Features that the bridge gives a plugin whatever the host offers, so a stub does not require them.
pub const SUPPLIED_FEATURES: &[&CStr] = &[
    URID_MAP,
    URID_UNMAP,
    URI_MAP,
    EVENT,
    LOG,
    OPTIONS,
    WORKER_SCHEDULE,
    RESIZE,
    BOUNDED_BLOCK_LENGTH,
    FIXED_BLOCK_LENGTH,
    POWER_OF_2_BLOCK_LENGTH,
    COARSE_BLOCK_LENGTH,
    IN_PLACE_BROKEN,
    HARD_RT_CAPABLE,
    MAP_PATH,
    MAKE_PATH,
    FREE_PATH,
    LOAD_DEFAULT_STATE,
    THREAD_SAFE_RESTORE,
    PROGRAMS_HOST,
    MIDNAM_UPDATE,
    QUEUE_DRAW,
];

/// Promises that only a host can make. They reach the plugin where the host makes them, so a stub
/// requires them if its original does. A required feature in neither list cannot be carried.
pub const RELAYED_FEATURES: &[&CStr] = &[IS_LIVE, STRICT_BOUNDS];

/// Options that the bridge states where the host does not, so a stub does not require them.
pub const SUPPLIED_OPTIONS: &[&CStr] = &[
    MIN_BLOCK_LENGTH,
    MAX_BLOCK_LENGTH,
    NOMINAL_BLOCK_LENGTH,
    SEQUENCE_SIZE,
    SAMPLE_RATE,
];
