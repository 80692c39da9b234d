//! The URIs that editors use.

use std::ffi::CStr;

crate::lv2::uris::uris! {
    INSTANCE_ACCESS = c"http://lv2plug.in/ns/ext/instance-access";
    DATA_ACCESS = c"http://lv2plug.in/ns/ext/data-access";
    PARENT = c"http://lv2plug.in/ns/extensions/ui#parent";
    RESIZE = c"http://lv2plug.in/ns/extensions/ui#resize";
    TOUCH = c"http://lv2plug.in/ns/extensions/ui#touch";
    PORT_MAP = c"http://lv2plug.in/ns/extensions/ui#portMap";
    PORT_SUBSCRIBE = c"http://lv2plug.in/ns/extensions/ui#portSubscribe";
    REQUEST_VALUE = c"http://lv2plug.in/ns/extensions/ui#requestValue";
    IDLE_INTERFACE = c"http://lv2plug.in/ns/extensions/ui#idleInterface";
    SHOW_INTERFACE = c"http://lv2plug.in/ns/extensions/ui#showInterface";
    FIXED_SIZE = c"http://lv2plug.in/ns/extensions/ui#fixedSize";
    NO_USER_RESIZE = c"http://lv2plug.in/ns/extensions/ui#noUserResize";
    MAKE_RESIDENT = c"http://lv2plug.in/ns/extensions/ui#makeResident";
    MAKE_SO_NAME_RESIDENT = c"http://lv2plug.in/ns/extensions/ui#makeSONameResident";
    UPDATE_RATE = c"http://lv2plug.in/ns/extensions/ui#updateRate";
    WINDOW_TITLE = c"http://lv2plug.in/ns/extensions/ui#windowTitle";
    FLOAT_PROTOCOL = c"http://lv2plug.in/ns/extensions/ui#floatProtocol";
    ATOM_TRANSFER = c"http://lv2plug.in/ns/ext/atom#atomTransfer";
    EVENT_TRANSFER = c"http://lv2plug.in/ns/ext/atom#eventTransfer";
    EXTERNAL_WIDGET = c"http://kxstudio.sf.net/ns/lv2ext/external-ui#Widget";
    EXTERNAL_HOST = c"http://kxstudio.sf.net/ns/lv2ext/external-ui#Host";
    OLD_EXTERNAL = c"http://lv2plug.in/ns/extensions/ui#external";
    PROGRAMS_INTERFACE = c"http://kxstudio.sf.net/ns/lv2ext/programs#UIInterface";
}
