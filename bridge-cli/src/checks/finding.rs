//! The result of a check.

use serde::Serialize;

/// What a finding is about. Scripts know these names.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Check {
    SearchPath,
    Stubs,
    Precedence,
    Lilv,
    Libraries,
    Noexec,
    RealTime,
    Memlock,
    Server,
    Files,
    Scan,
    Flatpak,
    Service,
}

/// How bad a finding is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    /// All is well.
    Ok,
    /// What is wrapped runs, but something could be better.
    Warning,
    /// A wrapped plugin does not run, or runs unprotected.
    Problem,
}

/// One result of one check.
#[derive(Debug, Serialize)]
pub struct Finding {
    check: Check,
    /// How bad it is.
    pub level: Level,
    /// What was found.
    pub message: String,
    /// What to do, unless all is well.
    pub remedy: Option<String>,
}

impl Check {
    pub fn ok(self, message: impl Into<String>) -> Finding {
        Finding {
            check: self,
            level: Level::Ok,
            message: message.into(),
            remedy: None,
        }
    }

    pub fn found(
        self,
        level: Level,
        message: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Finding {
        Finding {
            level,
            remedy: Some(remedy.into()),
            ..self.ok(message)
        }
    }

    /// A finding from one of this program's errors, whose last sentence is the remedy.
    pub fn failed(self, level: Level, error: &str) -> Finding {
        let error = error.trim_end_matches('.');
        let (message, remedy) =
            (error.rsplit_once(". ")).unwrap_or((error, "Reinstall the plugin or lv2bridge"));
        self.found(level, message, remedy)
    }

    /// These findings, or `message` if there are none.
    pub fn or_ok(self, findings: Vec<Finding>, message: impl Into<String>) -> Vec<Finding> {
        if findings.is_empty() {
            vec![self.ok(message)]
        } else {
            findings
        }
    }
}
