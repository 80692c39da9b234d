//! The IRIs of LV2's Turtle, one module for each usual prefix.

macro_rules! vocabulary {
    ($($prefix:ident = $namespace:literal { $($name:ident = $local:literal,)* })*) => {
        $(
            #[doc = concat!("`", $namespace, "`")]
            pub mod $prefix {
                /// What the prefix stands for.
                pub const NAMESPACE: &str = $namespace;
                $(
                    #[doc = concat!("`", stringify!($prefix), ":", $local, "`")]
                    pub const $name: &str = concat!($namespace, $local);
                )*
            }
        )*
        /// Each prefix and its namespace.
        pub const PREFIXES: &[(&str, &str)] = &[$((stringify!($prefix), $namespace)),*];
    };
}

vocabulary! {
    rdf = "http://www.w3.org/1999/02/22-rdf-syntax-ns#" {
        TYPE = "type",
        FIRST = "first",
        REST = "rest",
        NIL = "nil",
        VALUE = "value",
    }
    rdfs = "http://www.w3.org/2000/01/rdf-schema#" {
        CLASS = "Class",
        LABEL = "label",
        SUB_CLASS_OF = "subClassOf",
        SEE_ALSO = "seeAlso",
    }
    xsd = "http://www.w3.org/2001/XMLSchema#" {
        STRING = "string",
        INTEGER = "integer",
        DECIMAL = "decimal",
        BOOLEAN = "boolean",
    }
    doap = "http://usefulinc.com/ns/doap#" {
        NAME = "name",
    }
    dct = "http://purl.org/dc/terms/" {
        REPLACES = "replaces",
    }
    lv2 = "http://lv2plug.in/ns/lv2core#" {
        PLUGIN = "Plugin",
        FEATURE = "Feature",
        EXTENSION_DATA_CLASS = "ExtensionData",
        INPUT_PORT = "InputPort",
        OUTPUT_PORT = "OutputPort",
        AUDIO_PORT = "AudioPort",
        CONTROL_PORT = "ControlPort",
        CV_PORT = "CVPort",
        APPLIES_TO = "appliesTo",
        BINARY = "binary",
        CONNECTION_OPTIONAL = "connectionOptional",
        DEFAULT = "default",
        DESIGNATION = "designation",
        EXTENSION_DATA = "extensionData",
        ENABLED = "enabled",
        FREE_WHEELING = "freeWheeling",
        INDEX = "index",
        INTEGER = "integer",
        IS_SIDE_CHAIN = "isSideChain",
        LATENCY = "latency",
        MAXIMUM = "maximum",
        MICRO_VERSION = "microVersion",
        MINIMUM = "minimum",
        MINOR_VERSION = "minorVersion",
        NAME = "name",
        OPTIONAL_FEATURE = "optionalFeature",
        PORT = "port",
        PORT_PROPERTY = "portProperty",
        PROTOTYPE = "prototype",
        REPORTS_LATENCY = "reportsLatency",
        REQUIRED_FEATURE = "requiredFeature",
        SYMBOL = "symbol",
        TOGGLED = "toggled",
    }
    atom = "http://lv2plug.in/ns/ext/atom#" {
        ATOM_PORT = "AtomPort",
        PATH = "Path",
        SEQUENCE = "Sequence",
        TUPLE = "Tuple",
        VECTOR = "Vector",
        BUFFER_TYPE = "bufferType",
        CHILD_TYPE = "childType",
    }
    dman = "http://lv2plug.in/ns/ext/dynmanifest#" {
        DYN_MANIFEST = "DynManifest",
    }
    event = "http://lv2plug.in/ns/ext/event#" {
        EVENT_PORT = "EventPort",
    }
    midi = "http://lv2plug.in/ns/ext/midi#" {
        MIDI_EVENT = "MidiEvent",
    }
    morph = "http://lv2plug.in/ns/ext/morph#" {
        AUTO_MORPH_PORT = "AutoMorphPort",
        MORPH_PORT = "MorphPort",
    }
    opts = "http://lv2plug.in/ns/ext/options#" {
        INTERFACE = "interface",
        REQUIRED_OPTION = "requiredOption",
        SUPPORTED_OPTION = "supportedOption",
    }
    pg = "http://lv2plug.in/ns/ext/port-groups#" {
        GROUP = "group",
        SIDE_CHAIN_OF = "sideChainOf",
    }
    pprops = "http://lv2plug.in/ns/ext/port-props#" {
        NOT_ON_GUI = "notOnGUI",
    }
    pset = "http://lv2plug.in/ns/ext/presets#" {
        PRESET = "Preset",
    }
    rsz = "http://lv2plug.in/ns/ext/resize-port#" {
        MINIMUM_SIZE = "minimumSize",
    }
    state = "http://lv2plug.in/ns/ext/state#" {
        STATE = "state",
    }
    ui = "http://lv2plug.in/ns/extensions/ui#" {
        UI_CLASS = "UI",
        X11_UI = "X11UI",
        BINARY = "binary",
        PLUGIN = "plugin",
        PORT_NOTIFICATION = "portNotification",
        UI = "ui",
    }
    units = "http://lv2plug.in/ns/extensions/units#" {
        FRAME = "frame",
        UNIT = "unit",
    }
}
