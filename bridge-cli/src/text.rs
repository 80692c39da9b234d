//! Pieces of the messages that users read, in any front end.

/// A plugin's text on one line, without anything that a terminal would act on.
pub fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// "1 plugin" or "2 plugins".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The word that stands for an enum's value in JSON.
pub fn word(value: impl serde::Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(serde_json::Value::String(word)) => word,
        _ => String::new(),
    }
}

/// A host as its users call it, from its program's name: "Ardour" for `ardour-7.3.0`.
pub fn host_name(program: &str) -> String {
    const KNOWN: [&str; 10] = [
        "Ardour",
        "Audacity",
        "Carla",
        "EasyEffects",
        "LMMS",
        "Mixbus",
        "PipeWire",
        "Qtractor",
        "REAPER",
        "Zrythm",
    ];
    // Ardour's programs without a window.
    if ["luasession", "hardour"]
        .iter()
        .any(|name| program.starts_with(name))
    {
        return "Ardour".to_owned();
    }
    let stem = program
        .split(|character: char| !character.is_alphabetic())
        .next();
    let known = KNOWN
        .into_iter()
        .find(|name| stem.is_some_and(|stem| stem.eq_ignore_ascii_case(name)));
    known.unwrap_or(program).to_owned()
}
