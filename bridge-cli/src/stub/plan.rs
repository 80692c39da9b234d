//! Decides which plugins go into which stub bundle.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use plugin_turtle::{Library, MANIFEST};
use shm_protocol::formats::machine::Machine;

use super::request::Request;
use crate::alongside::ALONGSIDE_PREFIX;
use crate::catalog::Catalog;
use crate::stub_bundle::{Member, Stub};

/// What one stub bundle is to hold.
#[derive(Debug, Default)]
pub struct Plan<'a> {
    /// Where it goes.
    pub folder: PathBuf,
    /// The stubs that it replaces. The first is at `folder`.
    pub earlier: Vec<&'a Stub>,
    /// The plugins that the user asks for now.
    pub requests: Vec<Request>,
    /// The URIs of the earlier members that are to go.
    pub removals: HashSet<String>,
    /// The machine of its hosts, if the user states it.
    pub host_machine: Option<Machine>,
    /// Two stubs that claimed the same thing would displace each other, so their plans are merged.
    claims: HashSet<String>,
}

impl<'a> Plan<'a> {
    /// The plans that carry out these requests, and renew every other stub in `folder` as it is.
    pub fn all(catalog: &'a Catalog, folder: &Path, requests: Vec<Request>) -> Vec<Self> {
        let mut plans = Vec::new();
        for stub in catalog.stubs.iter().filter(|stub| stub.is_in(folder)) {
            Self::renewing(catalog, stub).merge_into(&mut plans);
        }
        let mut by_bundle = BTreeMap::<_, Self>::new();
        for request in requests {
            let key = (request.original.bundle.clone(), request.alongside);
            let plan = by_bundle.entry(key).or_default();
            plan.claim(catalog, &request.stub_uri(), &request.original.bundle);
            plan.requests.push(request);
        }
        for plan in by_bundle.into_values() {
            plan.merge_into(&mut plans);
        }
        let mut taken = HashSet::new();
        for plan in &mut plans {
            plan.folder = match plan.earlier.first() {
                Some(stub) => stub.folder.clone(),
                None => free_path(folder, &plan.requests[0], &mut taken),
            };
        }
        plans
    }

    /// The plan that renews one stub as it is.
    pub fn renewing(catalog: &Catalog, stub: &'a Stub) -> Self {
        let mut plan = Self {
            folder: stub.folder.clone(),
            earlier: vec![stub],
            ..Self::default()
        };
        for member in &stub.members {
            let bundle = member
                .plugin
                .as_ref()
                .map_or(&stub.folder, |plugin| &plugin.bundle);
            plan.claim(catalog, &member.entry.uri, bundle);
        }
        let mut library = Library::default();
        if stub.folder.join(MANIFEST).exists() && library.add(&stub.folder).is_ok() {
            plan.claims
                .extend(library.bundles()[0].plugins.iter().cloned());
        }
        plan
    }

    fn claim(&mut self, catalog: &Catalog, stub_uri: &str, bundle: &Path) {
        self.claims.insert(stub_uri.to_owned());
        if stub_uri.starts_with(ALONGSIDE_PREFIX) {
            self.claims
                .insert(format!("alongside {}", bundle.display()));
            return;
        }
        // A displaced bundle's other plugins displace further bundles in turn.
        let mut pending: Vec<_> = catalog.declaring(stub_uri).collect();
        while let Some(bundle) = pending.pop() {
            if self
                .claims
                .insert(format!("instead of {:?}", bundle.folder))
            {
                self.claims.extend(bundle.plugins.iter().cloned());
                pending.extend(bundle.plugins.iter().flat_map(|uri| catalog.declaring(uri)));
            }
        }
    }

    fn merge_into(self, plans: &mut Vec<Self>) {
        let rivals: Vec<_> =
            (plans.extract_if(.., |plan| !plan.claims.is_disjoint(&self.claims))).collect();
        let mut merged = Self::default();
        for plan in rivals.into_iter().chain([self]) {
            merged.earlier.extend(plan.earlier);
            merged.requests.extend(plan.requests);
            merged.claims.extend(plan.claims);
        }
        plans.push(merged);
    }

    /// The members of the earlier stubs that are not to go.
    pub fn kept(&self) -> impl Iterator<Item = &'a Member> {
        let members = self.earlier.iter().flat_map(|stub| &stub.members);
        members.filter(|member| !self.removals.contains(&member.entry.uri))
    }

    /// The machine of the earlier stubs' hosts.
    pub fn earlier_host_machine(&self) -> Option<Machine> {
        self.earlier.iter().find_map(|stub| stub.host_machine())
    }
}

/// A new path in `folder`, named after the original's bundle.
fn free_path(folder: &Path, request: &Request, taken: &mut HashSet<PathBuf>) -> PathBuf {
    let stem = super::contents::slug(
        &request
            .original
            .bundle
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy(),
    );
    let kind = if request.alongside { "-alongside" } else { "" };
    let mut path = folder.join(format!("lv2bridge-{stem}{kind}.lv2"));
    let mut number = 1;
    while path.symlink_metadata().is_ok() || !taken.insert(path.clone()) {
        number += 1;
        path.set_file_name(format!("lv2bridge-{stem}{kind}-{number}.lv2"));
    }
    path
}
