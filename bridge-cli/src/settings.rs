//! The flags of `wrap` that are kept for each plugin.

pub mod launch;

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use shm_protocol::formats::description::{Mode, OnFailure, Settings};
use shm_protocol::formats::sharing::{Placement, Reason};

use self::launch::LaunchFlags;
use crate::text::word;

/// Below this not even an idle server fits, so the unit was probably left out.
const LEAST_MEMORY: u64 = 1 << 20;

/// Changes to a plugin's settings. What is not mentioned stays as it is.
#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Settings (kept for each plugin until changed)")]
pub struct SettingFlags {
    /// Wait for each block, or run one block behind on another core [default: direct]
    #[arg(long, value_parser = one_of(&[Mode::Direct, Mode::Pipelined]))]
    pub mode: Option<Mode>,
    /// Share one server among a host's instances in this group
    #[arg(long, value_name = "NAME", value_parser = group)]
    pub group: Option<String>,
    /// Give each instance its own server again
    #[arg(long, conflicts_with = "group")]
    no_group: bool,
    /// Share the host's server, unless the plugin has crashed or hung, or is slow to load
    #[arg(long, conflicts_with_all = ["group", "no_group"])]
    auto_share: bool,
    /// Stop sharing it
    #[arg(long, conflicts_with = "auto_share")]
    no_auto_share: bool,
    /// Keep NaN and infinity from the host, and restart a plugin that keeps making them
    #[arg(long)]
    guard_output: bool,
    /// Pass every sample on again
    #[arg(long, conflicts_with = "guard_output")]
    no_guard_output: bool,
    /// What the outputs carry while the plugin is down [default: silence]
    #[arg(long, value_name = "OUTPUT", value_parser = one_of(&[OnFailure::Silence, OnFailure::Bypass]))]
    on_failure: Option<OnFailure>,
    /// How long a block may hold a live host, or 'auto' for two periods and at least 20ms [default: auto]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| unless("auto", text, milliseconds))]
    deadline: Option<Unless<u32>>,
    /// How long a live block may take before the server is replaced [default: 2s]
    #[arg(long, value_name = "TIME", value_parser = milliseconds)]
    hang_timeout: Option<u32>,
    /// The same during an export [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = milliseconds)]
    offline_timeout: Option<u32>,
    /// How long loading, saving and other calls outside audio may take [default: 120s]
    #[arg(long, value_name = "TIME", value_parser = milliseconds)]
    call_timeout: Option<u32>,
    /// Replace a server that grows past this size, such as 512M, or 'none' [default: none]
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| unless("none", text, bytes))]
    memory_limit: Option<Unless<u64>>,
    /// Do not save the plugin's state in the background after a change
    #[arg(long)]
    no_checkpoints: bool,
    /// Save it in the background again
    #[arg(long, conflicts_with = "no_checkpoints")]
    checkpoints: bool,
    /// Add a hidden port on which the host says that it exports, as pipelined mode always does
    #[arg(long)]
    free_wheeling_port: bool,
    /// Leave that port out again in direct mode
    #[arg(long, conflicts_with = "free_wheeling_port")]
    no_free_wheeling_port: bool,
    #[command(flatten)]
    pub launch: LaunchFlags,
    /// Start from the defaults, not from the plugin's earlier settings
    #[arg(long)]
    reset: bool,
}

/// A value, or the word that clears it.
#[derive(Clone, Copy, Debug)]
struct Unless<T>(Option<T>);

impl SettingFlags {
    /// The settings that result from these changes.
    pub fn apply(&self, earlier: Settings) -> Settings {
        let base = if self.reset {
            Settings::default()
        } else {
            earlier
        };
        let choice = |yes: bool, no: bool| (yes || no).then_some(yes);
        let stops_sharing = self.no_auto_share || self.no_group || self.group.is_some();
        let base = self.launch.apply(base);
        Settings {
            mode: self.mode.unwrap_or(base.mode),
            group: self
                .group
                .clone()
                .or(base.group)
                .filter(|_| !self.no_group && !self.auto_share),
            on_failure: self.on_failure.unwrap_or(base.on_failure),
            deadline_ms: self.deadline.map_or(base.deadline_ms, |given| given.0),
            hang_timeout_ms: self.hang_timeout.unwrap_or(base.hang_timeout_ms),
            offline_timeout_ms: self.offline_timeout.unwrap_or(base.offline_timeout_ms),
            call_timeout_ms: self.call_timeout.unwrap_or(base.call_timeout_ms),
            memory_limit: self.memory_limit.map_or(base.memory_limit, |given| given.0),
            checkpoints: (base.checkpoints || self.checkpoints) && !self.no_checkpoints,
            free_wheeling_port: (base.free_wheeling_port || self.free_wheeling_port)
                && !self.no_free_wheeling_port,
            auto_share: choice(self.auto_share, stops_sharing).or(base.auto_share),
            guard_output: choice(self.guard_output, self.no_guard_output).or(base.guard_output),
            ..base
        }
    }
}

/// The mode, and whatever else differs from the defaults.
pub fn summary(settings: &Settings) -> String {
    let default = Settings::default();
    let time = |name: &str, ms: u32| {
        format!(
            "{name} {}",
            humantime::format_duration(Duration::from_millis(ms.into()))
        )
    };
    let changed = |name, ms, default| (ms != default).then(|| time(name, ms));
    let parts = [
        Some(word(settings.mode)),
        settings
            .group
            .as_ref()
            .map(|group| format!("group {group}")),
        (settings.on_failure != default.on_failure).then(|| word(settings.on_failure)),
        settings.deadline_ms.map(|ms| time("deadline", ms)),
        changed(
            "hang timeout",
            settings.hang_timeout_ms,
            default.hang_timeout_ms,
        ),
        changed(
            "offline timeout",
            settings.offline_timeout_ms,
            default.offline_timeout_ms,
        ),
        changed(
            "call timeout",
            settings.call_timeout_ms,
            default.call_timeout_ms,
        ),
        settings
            .memory_limit
            .map(|bytes| format!("memory limit {}", indicatif::BinaryBytes(bytes))),
        (!settings.checkpoints).then(|| "no checkpoints".to_owned()),
        (settings.free_wheeling_port).then(|| "free-wheeling port".to_owned()),
        settings
            .shares_automatically()
            .then(|| "auto-share".to_owned()),
        settings.guards_output().then(|| "guarded".to_owned()),
    ];
    parts
        .into_iter()
        .flatten()
        .chain(launch::summary(settings))
        .collect::<Vec<_>>()
        .join(", ")
}

/// Where a plugin runs and why, in a few words.
pub fn placement(placement: Placement, reason: Option<Reason>, group: Option<&str>) -> String {
    match (group, placement, reason) {
        (_, Placement::Own, Some(reason)) => format!("own server: {}", reason.text()),
        (Some(group), ..) => format!("group {group}"),
        (None, Placement::Shared, _) => "shared server".to_owned(),
        (None, ..) => "own server".to_owned(),
    }
}

/// Parses one of these values, by its word in JSON.
pub fn one_of<T>(values: &'static [T]) -> impl TypedValueParser<Value = T>
where
    T: Copy + Send + Sync + serde::Serialize + serde::de::DeserializeOwned,
{
    PossibleValuesParser::new(values.iter().map(word))
        .try_map(|chosen| serde_json::from_value(chosen.into()))
}

fn unless<T>(
    word: &str,
    text: &str,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Unless<T>, String> {
    (text != word).then(|| parse(text)).transpose().map(Unless)
}

fn group(name: &str) -> Result<String, String> {
    if name.trim().is_empty() || name.contains(char::is_control) {
        return Err("a group needs a printable name. To leave a group, use --no-group".to_owned());
    }
    Ok(name.to_owned())
}

fn milliseconds(text: &str) -> Result<u32, String> {
    let duration = humantime::parse_duration(text)
        .map_err(|_| "give a number and its unit, such as 20ms, 1.5s or 2min".to_owned())?;
    (u32::try_from(duration.as_millis()).ok())
        .filter(|&ms| ms > 0)
        .ok_or_else(|| "it must be between 1ms and 49days".to_owned())
}

fn bytes(text: &str) -> Result<u64, String> {
    (parse_size::Config::new()
        .with_binary()
        .parse_size(text)
        .ok())
    .filter(|&bytes| bytes >= LEAST_MEMORY)
    .ok_or_else(|| "give a size of at least 1M, such as 512M or 2G".to_owned())
}
