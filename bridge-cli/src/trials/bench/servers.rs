//! The cases that set another kind of server beside the usual one.

use anyhow::Result;
use shm_protocol::formats::description::Settings;

use super::case::Case;
use super::contenders::{Contenders, HEAVY_FRAMES, MDA_DELAY, Rows};
use super::report::Findings;
use crate::trials::subject::Subject;

impl Contenders<'_> {
    pub fn word_size(&self) -> Result<Findings> {
        let title = format!("Paced, {} frames, by the server's word size", self.frames);
        let narrow = match &self.narrow {
            Ok(narrow) => self.scratch.wrap_one(narrow, &Settings::default())?,
            Err(reason) => return Ok(Findings::unmeasured(Case::WordSize, title, "µs", reason)),
        };
        let entries = vec![
            self.entry("64-bit", &self.stub, 1),
            self.entry("32-bit", &narrow, 1),
        ];
        let rows = self.cycles(entries, true, true)?;
        let ratio = rows
            .ratio("32-bit", "64-bit")
            .map(|figure| figure.at_most(1.2));
        Ok(rows.findings(Case::WordSize, title, "µs", [ratio]))
    }

    /// The heavy block would show a mitigation of speculation, which slows the plugin's own code.
    pub fn confined(&self) -> Result<Findings> {
        let title = "One block, confined and unconfined".to_owned();
        let delay = Subject::only(MDA_DELAY).ok();
        let situations = [
            Some(("paced", &self.subject, self.frames, true)),
            Some(("back to back", &self.subject, self.frames, false)),
            (delay.as_ref()).map(|delay| ("heavy", delay, HEAVY_FRAMES, false)),
        ];
        let (mut all, mut figures) = (Vec::new(), Vec::new());
        for (name, subject, frames, paced) in situations.into_iter().flatten() {
            let names = [name.to_owned(), format!("{name}, confined")];
            let mut entries = Vec::new();
            for (name, confine) in names.iter().zip([false, true]) {
                let settings = Settings {
                    confine,
                    ..Settings::default()
                };
                let mut entry = match self.scratch.wrap_one(subject, &settings) {
                    Ok(stub) => self.entry(name, &stub, 1),
                    Err(cause) => {
                        return Ok(Findings::unmeasured(
                            Case::Confined,
                            title,
                            "µs",
                            format!("{cause:#}"),
                        ));
                    }
                };
                entry.1.frames = frames;
                entries.push(entry);
            }
            let rows = self.cycles(entries, paced, true)?;
            figures.push(rows.ratio(&names[1], &names[0]).map(|it| it.at_most(1.05)));
            all.extend(rows.0);
        }
        Ok(Rows(all).findings(Case::Confined, title, "µs", figures))
    }
}
