//! What became of a failed link: ends its server, finds the cause and whose it is, and reports it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;
use shm_protocol::formats::description::Plugin;
use shm_protocol::formats::report::{self, Report};
use shm_protocol::formats::sharing::Reason;
use shm_protocol::lock;
use shm_protocol::rpc::incident::{Fault, Incident};
use shm_protocol::shm::server_page::{Cause, HANG_SIGNAL, Place};
use shm_protocol::sys::clock;

use super::placement;
use crate::instance::Instance;
use crate::life::lifecycle::Blame;
use crate::server::inbox::Trigger;
use crate::server::link::Link;
use crate::server::process::End;

/// How long a server may take to write its backtrace and end. It gives up by itself after a second.
const BACKTRACE_LIMIT: Duration = Duration::from_millis(1200);
/// How long one that has said nothing is given, to end or to take up the signal for a hang.
const MOMENT: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct Failure {
    /// What happened, to follow the plugin's name.
    pub summary: String,
    pub place: Option<Place>,
    pub blame: Blame,
    pub fault: Fault,
    /// Whether the fault is certainly this plugin's, though perhaps that of another of its instances.
    pub is_plugins: bool,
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
            fault: Fault::Refusal,
            is_plugins: false,
            is_news: true,
        }
    }

    /// Whether a start was turned down cleanly, so that trying again is no use.
    pub fn is_refusal(&self) -> bool {
        self.fault == Fault::Refusal
    }

    /// Gives the plugin a server of its own from now on, if it shares automatically and may be at fault.
    pub fn count_against(&self, instance: &Instance) {
        let reason = match self.fault {
            Fault::Crash => Reason::Crashed,
            Fault::Hang => Reason::Hung,
            Fault::NotFinite => Reason::NotFinite,
            Fault::Refusal => return,
        };
        if (self.is_plugins || self.blame == Blame::Own) && self.place != Some(Place::Editor) {
            placement::note_fault(instance, reason, self.is_plugins);
        }
    }

    fn incident(&self, instance: &Instance) -> Incident {
        Incident {
            uri: instance.uri.clone(),
            name: instance.plugin.name.clone(),
            host: instance.host.environment.program.clone(),
            fault: self.fault,
            in_editor: self.place == Some(Place::Editor),
            summary: self.summary.clone(),
            is_given_up: false,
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
fn end_server(link: &Link, trigger: Trigger, place: Option<Place>) -> End {
    let has_cause = || Cause::from_code(link.connection.page.cause.load(SeqCst)).is_some();
    if trigger.is_hang() {
        link.server()
            .signal_thread(link.thread_at(place.unwrap_or(Place::Load)), HANG_SIGNAL);
    }
    if trigger == Trigger::Ended || trigger.is_hang() {
        link.server().ends_within(MOMENT);
    }
    link.server().end(if has_cause() {
        BACKTRACE_LIMIT
    } else {
        Duration::ZERO
    })
}

/// The cause in words, and the signal that it involves.
fn explain(trigger: Trigger, cause: Option<Cause>, detail: i32, end: End) -> (String, Option<i32>) {
    match (cause, end) {
        (Some(Cause::Signal), _) if detail != HANG_SIGNAL => (
            format!("crashed with {}", signal_name(detail)),
            Some(detail),
        ),
        (Some(Cause::Exit), _) => (format!("called exit({detail})"), None),
        (Some(Cause::Memory), _) => ("passed its --memory-limit".into(), None),
        (Some(cause @ (Cause::Corrupt | Cause::Descriptors)), _) => (cause.text().into(), None),
        _ if trigger.is_hang() => (format!("hung past its {}", trigger.text()), None),
        (Some(Cause::Signal), _) => ("hung".into(), None),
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
    let had_ended = trigger == Trigger::Ended && link.server().ends_within(MOMENT);
    let end = end_server(link, trigger, noted_place);
    link.drain(5 * MOMENT);

    let page = &link.connection.page;
    let mut cause = Cause::from_code(page.cause.load(SeqCst));
    let culprit = cause
        .map(|_| page.member.load(SeqCst))
        .filter(|&member| member != 0 && link.connection.is_grouped);
    let place = cause
        .and_then(|_| Place::from_code(page.place.load(SeqCst)))
        .or(suspected);
    if cause.is_none() && trigger == Trigger::Ended && !had_ended {
        // It was still there when its sockets had closed or its page was spoilt.
        cause = Some(if page.cause.load(SeqCst) == 0 {
            Cause::Descriptors
        } else {
            Cause::Corrupt
        });
    }
    let (words, signal) = explain(trigger, cause, page.detail.load(SeqCst), end);
    let was_killed = trigger == Trigger::Ended && cause.is_none() && !matches!(end, End::Exit(_));
    let blame = match culprit {
        _ if trigger == Trigger::Withdrawn => Blame::Nobody,
        Some(member) if member != link.member => Blame::Nobody,
        Some(_) => Blame::Own,
        None if was_killed && link.has_played.load(SeqCst) => Blame::Nobody,
        None if link.connection.is_grouped && trigger == Trigger::Ended && suspected.is_none() => {
            Blame::Unknown
        }
        None => Blame::Own,
    };
    let is_anothers = culprit.is_some_and(|member| member != link.member);
    let is_news = !is_anothers
        && trigger != Trigger::Withdrawn
        && (link.server().claim_report() || blame == Blame::Own);

    let mut log = link.host.log.take_recent();
    if is_news {
        log.extend(page.stderr.read().lines().map(String::from));
        store(link, plugin, place, words.clone(), signal, log);
    }
    let place_text = place.map_or(String::new(), |place| format!(" in {}", place.text()));
    let summary = if is_anothers {
        format!("went down with its group, in which another plugin {words}")
    } else {
        words + &place_text
    };
    let is_hang = trigger.is_hang()
        || (cause == Some(Cause::Signal) && page.detail.load(SeqCst) == HANG_SIGNAL);
    let is_plugins = match culprit {
        Some(culprit) => (lock(&link.connection.members)
            .get(&(plugin.uri.clone(), plugin.binary.clone())))
        .is_some_and(|members| members.contains(&culprit)),
        None => blame == Blame::Own && !link.connection.is_grouped,
    };
    Failure {
        summary,
        place,
        blame,
        fault: if is_hang { Fault::Hang } else { Fault::Crash },
        is_plugins,
        is_news,
    }
}

/// Stores a crash report.
pub fn store(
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
        host: link.host.environment.program.clone(),
        call: place.map_or("no call", Place::text).into(),
        cause,
        signal: signal.map(signal_name),
        backtrace: link.connection.page.frames(),
        log,
    };
    // Recovery must not depend on it, and the host's log has the cause anyway.
    let _ = link
        .host
        .environment
        .report_folder
        .as_ref()
        .map(|folder| report.store(folder, link.server().pid.unsigned_abs()));
}

fn advice_when_given_up(instance: &Instance) -> String {
    format!(
        "It stays off until you run: lv2bridge restart '{}'",
        instance.uri
    )
}

/// Gives an instance up without further tries, and tells the host's log.
pub fn give_up(instance: &Instance, failure: &Failure) {
    let summary = &failure.summary;
    instance.life.change(|life| {
        life.lifecycle.give_up();
        life.last_failure = Some(summary.clone());
        life.untold = Some(failure.incident(instance));
    });
    instance
        .context()
        .complain(&format!("{summary}. {}", advice_when_given_up(instance)));
}

/// Decides what follows a failure, and tells the host's log.
pub fn note(instance: &Instance, failure: &Failure) {
    failure.count_against(instance);
    let blame = instance.editors.share_blame(failure.blame, failure.place);
    let mut life = instance.life.lock();
    life.lifecycle.failed(clock::now(), blame);
    let is_suspect = life.lifecycle.suspects_newest_checkpoint();
    if is_suspect {
        instance.editors.suspect();
    }
    let sequel = match () {
        () if life.is_closing => String::new(),
        () if life.lifecycle.is_given_up() => {
            format!(" It keeps failing. {}", advice_when_given_up(instance))
        }
        () if is_suspect && instance.extensions.state.kept() > 1 => {
            " Restarting it with its previous checkpoint.".into()
        }
        () => " Restarting it.".into(),
    };
    life.last_failure = Some(failure.summary.clone());
    if failure.is_news || life.lifecycle.is_given_up() {
        life.untold = Some(failure.incident(instance));
    }
    drop(life);
    if failure.is_news {
        instance
            .context()
            .complain(&format!("{}.{sequel}", failure.summary));
    }
    instance.life.change(|_| ());
}
