//! Puts stubs in the place of plugins.
//!
//! It takes three steps, so that a front end can say what was found before the slow part begins:
//! [`Wrapping::prepare`], [`Wrapping::requests`] and [`Wrapping::carry_out`].

use std::collections::HashMap;
use std::path::Path;

use shm_protocol::formats::description::Settings;
use shm_protocol::formats::machine::Machine;

use crate::alongside::stub_uri;
use crate::payload;
use crate::selection::{Choice, Selected, Selection};
use crate::stub::{self, Folder, Outcome, Rebuilt, Request};

/// The plugins that are to be wrapped, and the lock on the folder that they go into.
pub struct Wrapping {
    /// What the selection came to.
    pub selected: Selected,
    folder: Folder,
    host: Option<Machine>,
}

impl Wrapping {
    /// Locks the stub folder at `path` and finds the plugins. `host_bits` is the word size of the
    /// hosts, if the user states it.
    pub fn prepare(
        path: &Path,
        selection: &Selection,
        host_bits: Option<u8>,
    ) -> anyhow::Result<Self> {
        let host = host_bits.map(|bits| Machine::OWN.with_bits(bits));
        if let Some(host) = host {
            payload::stub(host).map_err(anyhow::Error::msg)?;
        }
        let folder = Folder::open(path)?;
        Ok(Self {
            selected: selection.resolve(Some(path)),
            folder,
            host,
        })
    }

    /// A request for each plugin. `settings` is given those that the plugin has in this folder, if
    /// it is wrapped there, and returns the new ones, or `None` to leave the plugin as it is.
    pub fn requests(
        &self,
        alongside: bool,
        settings: impl Fn(Option<Settings>) -> Option<Settings>,
    ) -> Vec<Request> {
        let stubs = self.selected.catalog.stubs.iter();
        // Of two stubs with one URI the first counts, and a map keeps the last.
        let earlier: HashMap<_, _> = (stubs.rev())
            .filter(|stub| stub.is_in(self.folder.path()))
            .flat_map(|stub| &stub.members)
            .filter_map(|member| Some((&member.entry.uri, &member.plugin.as_ref().ok()?.settings)))
            .collect();
        let request = |choice: &Choice| {
            let alongside = alongside || choice.alongside;
            let earlier = earlier.get(&stub_uri(&choice.original.uri, alongside));
            Some(Request {
                original: choice.original.clone(),
                alongside,
                settings: settings(earlier.copied().cloned())?,
            })
        };
        self.selected.choices.iter().filter_map(request).collect()
    }

    /// Writes the stubs. `progress` hears of each stub bundle when it is done.
    pub fn carry_out(
        &self,
        requests: Vec<Request>,
        progress: impl Fn(&Rebuilt) + Sync,
    ) -> Vec<Outcome> {
        let catalog = &self.selected.catalog;
        stub::wrap(catalog, &self.folder, requests, self.host, progress)
    }
}
