//! The routes that the page calls. `page/api.js` has the types of their answers.
//!
//! Whatever changes something, or runs a plugin, is in [`Api::post`].

use std::path::PathBuf;

use hyper::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::plugins::Plugins;
use super::verification::Verification;
use crate::actions::crashes::{Reports, Stored};
use crate::actions::restart::{self, Options, Wanted};
use crate::actions::{doctor, status};
use crate::privacy::Identity;
use crate::settings;
use crate::text::host_name;

/// Why a request was not carried out, in words for the user.
pub struct Failure {
    pub status: StatusCode,
    pub message: String,
}

impl Failure {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self {
            status,
            message: message.into(),
        }
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, format!("{error:#}"))
    }
}

pub struct Api {
    stub_folder: PathBuf,
    plugins: Plugins,
    verification: Verification,
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Failure> {
    serde_json::from_slice(body).map_err(|error| {
        Failure::new(
            StatusCode::BAD_REQUEST,
            format!("The request is malformed: {error}."),
        )
    })
}

fn not_found() -> Failure {
    Failure::new(StatusCode::NOT_FOUND, "There is no such thing here.")
}

impl Api {
    pub fn new(stub_folder: PathBuf) -> Self {
        Self {
            plugins: Plugins::new(stub_folder.clone()),
            verification: Verification::default(),
            stub_folder,
        }
    }

    pub fn get(&self, route: &str) -> Result<Value, Failure> {
        Ok(match route {
            "api/plugins" => self.plugins.list(),
            "api/progress" => self.plugins.progress(),
            "api/verification" => self.verification.progress(),
            "api/running" => running()?,
            "api/crashes" => crashes()?,
            _ => report(route.strip_prefix("api/crashes/").ok_or_else(not_found)?)?,
        })
    }

    pub fn post(&self, route: &str, body: &[u8]) -> Result<Value, Failure> {
        Ok(match route {
            "api/wrap" => self.plugins.wrap(&parse(body)?)?,
            "api/unwrap" => self.plugins.unwrap(&parse(body)?)?,
            "api/sync" => self.plugins.sync()?,
            "api/verify" => self.verification.start(parse(body)?)?,
            "api/stop-verifying" => self.verification.stop(),
            "api/restart" => restart(parse(body)?)?,
            "api/doctor" => json!(doctor::run(&self.stub_folder).findings),
            _ => return Err(not_found()),
        })
    }
}

fn running() -> anyhow::Result<Value> {
    let status = status::run()?;
    let describe = |row: &status::Row| {
        let (instance, mut value) = (&row.instance, json!(row));
        let group = instance.group.as_deref();
        value["server"] =
            settings::placement(instance.placement, instance.placement_reason, group).into();
        value["host"] = host_name(&instance.host).into();
        value
    };
    Ok(
        json!({ "rows": Value::from_iter(status.rows.iter().map(describe)), "warnings": status.silent }),
    )
}

#[derive(Deserialize)]
struct Restart {
    uri: String,
    host_pid: u32,
    id: u32,
}

fn restart(Restart { uri, host_pid, id }: Restart) -> anyhow::Result<Value> {
    let options = Options {
        force: true,
        id: Some(id),
        host_pid: Some(host_pid),
    };
    let restarted = restart::run(&Wanted::Named(&[uri]), options)?;
    Ok(
        json!({ "done": restarted.restarting.len(), "problems": ([restarted.unmatched, restarted.failures].concat()) }),
    )
}

fn report_id(stored: &Stored) -> String {
    stored
        .path
        .file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .into()
}

fn crashes() -> anyhow::Result<Value> {
    let reports = Reports::read()?;
    let describe = |stored: &Stored| {
        let report = &stored.report;
        json!({
            "id": report_id(stored), "time_ms": report.time_ms, "name": report.name,
            "host": host_name(&report.host), "cause": report.cause,
        })
    };
    let warnings: Vec<_> = reports
        .unreadable
        .iter()
        .map(|(_, message)| message)
        .collect();
    Ok(
        json!({ "rows": Value::from_iter(reports.stored.iter().rev().map(describe)), "warnings": warnings }),
    )
}

fn report(id: &str) -> Result<Value, Failure> {
    let found = Reports::read()?
        .stored
        .into_iter()
        .find(|stored| report_id(stored) == id);
    let mut stored = found
        .ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "That report has been deleted."))?;
    stored.name_frames();
    let text = stored.describe();
    Ok(json!({ "for_author": Identity::of_user().remove_from(&text), "text": text }))
}
