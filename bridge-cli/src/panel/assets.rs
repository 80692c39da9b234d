//! The files of the page.

macro_rules! embedded {
    ($($name:literal),* $(,)?) => { [$(($name, include_str!(concat!("page/", $name)))),*] };
}

const FILES: &[(&str, &str)] = &embedded![
    "index.html",
    "style.css",
    "icon.svg",
    "api.js",
    "crashes.js",
    "dom.js",
    "graph.js",
    "health.js",
    "main.js",
    "plugin-list.js",
    "plugins.js",
    "running.js",
    "settings.js",
    "verify.js",
];

/// The media type and the text of the file at this route.
pub fn find(route: &str) -> Option<(&'static str, &'static str)> {
    let wanted = if route.is_empty() {
        "index.html"
    } else {
        route
    };
    let &(name, text) = FILES.iter().find(|(name, _)| *name == wanted)?;
    let media_type = match name.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Some((media_type, text))
}
