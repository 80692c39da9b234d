//! What became of a failed link: ends its server, finds the cause and whose it is, and reports it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::SystemTime;

use nix::sys::signal::Signal;
use shm_protocol::formats::description::{Plugin, Settings};
use shm_protocol::formats::report::{self, Report};
use shm_protocol::shm::server_page::{Fate, HANG_SIGNAL, Place};
use shm_protocol::sys::futex::MILLISECOND;

use crate::registry::status;
use crate::server::End;
use crate::server::link::Link;
use crate::supervisor::lifecycle::Blame;
use crate::sys::stopwatch::milliseconds;

/// How long a server may take to write its backtrace and end. It gives up by itself after a second.
const LAST_WORDS: u64 = 1200 * MILLISECOND;
/// How long one that has said nothing is given, to end or to take up the signal for a hang.
const MOMENT: u64 = 100 * MILLISECOND;
/// More notices than a socket holds, so that a plugin's child process cannot keep them coming.
const MAX_LAST_NOTICES: usize = 10_000;

shm_protocol::coded! {
    /// Why the stub gave a link up.
    Trigger {
        Ended = 1, "ended";
        Corrupt = 2, "overwrote the bridge's memory";
        HungLive = 3, "--hang-timeout";
        HungOffline = 4, "--offline-timeout";
        HungInCall = 5, "--call-timeout";
        Withdrawn = 6, "was ended by the bridge";
    }
}

impl Trigger {
    /// What it means when a channel fails so.
    pub fn of(error: &std::io::Error) -> Self {
        if error.kind() == std::io::ErrorKind::InvalidData {
            Self::Corrupt
        } else {
            Self::Ended
        }
    }

    /// For how many nanoseconds the server had been of no use by then.
    pub fn delay(self, settings: &Settings) -> u64 {
        milliseconds(match self {
            Self::HungLive => settings.hang_timeout_ms,
            Self::HungOffline => settings.offline_timeout_ms,
            Self::HungInCall => settings.call_timeout_ms,
            Self::Ended | Self::Corrupt | Self::Withdrawn => 0,
        })
    }

    fn is_hang(self) -> bool {
        matches!(self, Self::HungLive | Self::HungOffline | Self::HungInCall)
    }
}

#[derive(Clone, Debug)]
pub struct Failure {
    /// What happened, to follow the plugin's name.
    pub summary: String,
    pub place: Option<Place>,
    pub blame: Blame,
    pub is_hang: bool,
    /// Whether a start was turned down cleanly, so that trying again is no use.
    pub is_refusal: bool,
    /// Whether this instance is the one to tell of it.
    pub is_news: bool,
}

impl Failure {
    /// A start that failed without a crash.
    pub fn refusal(reason: &str) -> Self {
        Self {
            summary: format!("does not start: {}", reason.trim_end_matches('.')),
            place: None,
            blame: Blame::Own,
            is_hang: false,
            is_refusal: true,
            is_news: true,
        }
    }
}

fn signal_name(signal: i32) -> String {
    Signal::try_from(signal).map_or_else(
        |_| format!("signal {signal}"),
        |signal| signal.as_str().into(),
    )
}

/// Ends and reaps the server. A hung thread is first asked for its backtrace.
fn put_down(link: &Link, trigger: Trigger, place: Option<Place>) -> End {
    let has_fate = || Fate::from_code(link.board.fate.load(SeqCst)).is_some();
    if trigger.is_hang() {
        link.server
            .signal_thread(link.thread_at(place.unwrap_or(Place::Load)), HANG_SIGNAL);
    }
    if trigger != Trigger::Withdrawn && trigger != Trigger::Corrupt {
        link.server.ends_within(MOMENT);
    }
    link.server.bury(if has_fate() { LAST_WORDS } else { 0 })
}

/// The cause in words, and the signal that it involves.
fn explain(trigger: Trigger, fate: Option<Fate>, detail: i32, end: End) -> (String, Option<i32>) {
    match (fate, end) {
        (Some(Fate::Signal), _) if detail != HANG_SIGNAL => (
            format!("crashed with {}", signal_name(detail)),
            Some(detail),
        ),
        (Some(Fate::Exit), _) => (format!("called exit({detail})"), None),
        (Some(Fate::Memory), _) => ("passed its --memory-limit".into(), None),
        (Some(fate @ (Fate::Corrupt | Fate::Descriptors)), _) => (fate.text().into(), None),
        _ if trigger.is_hang() => (format!("hung past its {}", trigger.text()), None),
        (Some(Fate::Signal), _) => ("hung".into(), None),
        _ if trigger != Trigger::Ended => (trigger.text().into(), None),
        (_, End::Signal(signal)) => (
            format!("was killed by {}", signal_name(signal)),
            Some(signal),
        ),
        (_, End::Exit(status)) => (format!("exited with status {status}"), None),
        (_, End::Unknown) => ("was killed".into(), None),
    }
}

/// Ends the server of a failed link, and stores a crash report unless the failure is another's.
pub fn examine(link: &Link, plugin: &Plugin) -> Failure {
    link.fail(Trigger::Ended, None);
    let (trigger, noted_place) = link.failure().unwrap_or((Trigger::Ended, None));
    let suspected = noted_place.or(link.place());
    let had_ended = trigger == Trigger::Ended && link.server.ends_within(MOMENT);
    let end = put_down(link, trigger, noted_place);
    (0..MAX_LAST_NOTICES).find(|_| link.attend().is_err());
    link.let_calls_end(5 * MOMENT);

    let board = &link.board;
    let mut fate = Fate::from_code(board.fate.load(SeqCst));
    let culprit = fate
        .map(|_| board.member.load(SeqCst))
        .filter(|&member| member != 0 && link.is_grouped);
    let place = fate
        .and_then(|_| Place::from_code(board.place.load(SeqCst)))
        .or(suspected);
    if fate.is_none() && trigger == Trigger::Ended && !had_ended {
        // It was still there when its sockets had closed or its board was spoilt.
        fate = Some(if board.fate.load(SeqCst) == 0 {
            Fate::Descriptors
        } else {
            Fate::Corrupt
        });
    }
    let (cause, signal) = explain(trigger, fate, board.detail.load(SeqCst), end);
    let was_killed = trigger == Trigger::Ended && fate.is_none() && !matches!(end, End::Exit(_));
    let blame = match culprit {
        _ if trigger == Trigger::Withdrawn => Blame::Nobody,
        Some(member) if member != link.greeting.member => Blame::Nobody,
        Some(_) => Blame::Own,
        None if was_killed && link.has_played.load(SeqCst) => Blame::Nobody,
        None if link.is_grouped && trigger == Trigger::Ended && suspected.is_none() => {
            Blame::Unknown
        }
        None => Blame::Own,
    };
    let is_anothers = culprit.is_some_and(|member| member != link.greeting.member);
    let is_news = !is_anothers
        && trigger != Trigger::Withdrawn
        && (link.server.claim_report() || blame == Blame::Own);

    let mut log = link.host.log.take_recent();
    if is_news {
        log.extend(board.stderr.read().lines().map(String::from));
        store(link, plugin, place, cause.clone(), signal, log);
    }
    let place_text = place.map_or(String::new(), |place| format!(" in {}", place.text()));
    let summary = if is_anothers {
        format!("went down with its group, in which another plugin {cause}")
    } else {
        cause + &place_text
    };
    Failure {
        summary,
        place,
        blame,
        is_hang: trigger.is_hang(),
        is_refusal: false,
        is_news,
    }
}

fn store(
    link: &Link,
    plugin: &Plugin,
    place: Option<Place>,
    cause: String,
    signal: Option<i32>,
    log: Vec<String>,
) {
    let report = Report {
        format: report::FORMAT,
        time_ms: SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |time| time.as_millis().try_into().unwrap_or(0)),
        uri: plugin.uri.clone(),
        name: plugin.name.clone(),
        version: plugin.version,
        binary: plugin.binary.clone(),
        bridge_version: env!("CARGO_PKG_VERSION").into(),
        host: status::host_name(),
        call: place.map_or("no call", Place::text).into(),
        cause,
        signal: signal.map(signal_name),
        backtrace: link.board.frames(),
        log,
    };
    // Recovery must not depend on it, and the host's log has the cause anyway.
    let _ = report::folder().map(|folder| report.store(&folder, link.server.pid.unsigned_abs()));
}
