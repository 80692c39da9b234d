//! The request to wrap one plugin.

use shm_protocol::formats::description::Settings;
use shm_protocol::formats::machine::Machine;

use crate::alongside::{original_uri, stub_uri};
use crate::catalog::{Catalog, Original};
use crate::stub_bundle::Member;

/// One plugin to wrap.
#[derive(Clone, Debug)]
pub struct Request {
    /// The build to run.
    pub original: Original,
    /// Whether the stub gets a URI of its own.
    pub alongside: bool,
    /// Its settings.
    pub settings: Settings,
}

impl Request {
    /// The URI that hosts will see.
    pub fn stub_uri(&self) -> String {
        stub_uri(&self.original.uri, self.alongside)
    }

    /// The request that wraps a member as it is now, or `None` if its original is gone.
    pub fn renewing(catalog: &Catalog, member: &Member) -> Result<Option<Self>, String> {
        let (original, settings) = match &member.plugin {
            Ok(plugin) => match catalog.breakage(&plugin.bundle) {
                Some(cause) => return Err(cause.to_owned()),
                None => (catalog.successor(plugin), plugin.settings.clone()),
            },
            Err(_) => {
                let builds = catalog.builds(original_uri(&member.entry.uri));
                (catalog.best(builds, Machine::OWN), Settings::default())
            }
        };
        Ok(original.map(|original| Self {
            original,
            alongside: member.is_alongside(),
            settings,
        }))
    }
}
