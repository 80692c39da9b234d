//! The bundles that hosts drop in favour of a stub bundle, and their plugins that stay unwrapped.

use std::collections::HashSet;

use plugin_turtle::vocabulary::{lv2, rdf, rdfs};
use plugin_turtle::{Bundle, Node, PluginData, Property, Writer};
use rayon::prelude::*;
use shm_protocol::formats::description::{Interface, Plugin, STUB_FILE};
use shm_protocol::formats::machine::Machine;

use super::declaration::{self, Wrapped};
use super::statements::{data_file, link};
use crate::binary;
use crate::catalog::{Catalog, Original};

/// What a stub bundle has to declare again.
#[derive(Default)]
pub struct Displaced<'a> {
    /// The bundles whose content some host loses, or else the originals that no host saw.
    pub bundles: Vec<&'a Bundle>,
    /// Their unwrapped plugins, which the stub finds and loads for the host.
    pub siblings: Vec<Sibling>,
    /// Those that it cannot load, such as a broken one. They are referred to where they lie.
    pub referred: Vec<(&'a Bundle, &'a str)>,
}

/// A plugin that runs in the host as before, though its bundle is displaced.
pub struct Sibling {
    /// What its Turtle says.
    pub data: PluginData,
    /// What the stub is told.
    pub plugin: Plugin,
}

impl<'a> Displaced<'a> {
    /// What stubs in the place of these plugins displace in hosts of this machine.
    pub fn by(catalog: &'a Catalog, members: &[Wrapped], host: Machine) -> Self {
        let mut displaced = Self::default();
        let mut declared: HashSet<&str> = members.iter().map(|it| &*it.plugin.uri).collect();
        for member in members {
            let own = catalog.bundle(&member.plugin.bundle);
            // Its own comes first, since the first bundle to describe something counts.
            displaced.add(own.filter(|own| catalog.is_seen_by_hosts(&own.folder)));
            if !displaced.add_rivals(catalog, &member.plugin.uri) {
                displaced.add(own);
            }
        }
        // A sibling gets a higher version too, and so displaces further bundles.
        let mut next = 0;
        while let Some(&bundle) = displaced.bundles.get(next) {
            next += 1;
            let kept: Vec<_> = (bundle.plugins.par_iter())
                .filter(|uri| !declared.contains(uri.as_str()))
                .filter(|uri| is_kept(catalog, bundle, uri, host))
                .map(|uri| (uri, Sibling::read(catalog, bundle, uri, host)))
                .collect();
            for (uri, sibling) in kept {
                if catalog.library.has_build(bundle, uri) {
                    declared.insert(uri);
                    displaced.add_rivals(catalog, uri);
                }
                match sibling {
                    Some(sibling) => displaced.siblings.push(sibling),
                    None => displaced.referred.push((bundle, uri)),
                }
            }
        }
        displaced
    }

    fn add(&mut self, bundle: Option<&'a Bundle>) {
        let bundle = bundle.filter(|bundle| !self.has(bundle));
        self.bundles.extend(bundle);
    }

    /// Adds the bundles in which some host finds this plugin, and says whether there are any.
    fn add_rivals(&mut self, catalog: &'a Catalog, uri: &str) -> bool {
        let mut rivals = catalog.declaring(uri).collect::<Vec<_>>();
        rivals.retain(|bundle| catalog.is_seen_by_hosts(&bundle.folder));
        rivals.iter().for_each(|rival| self.add(Some(rival)));
        !rivals.is_empty()
    }

    /// Whether this bundle is among them.
    pub fn has(&self, bundle: &Bundle) -> bool {
        (self.bundles.iter()).any(|known| known.folder == bundle.folder)
    }
}

/// Whether the stub declares a plugin that it does not wrap as this bundle does. Where hosts would
/// choose another bundle's build, that one is to stay.
fn is_kept(catalog: &Catalog, bundle: &Bundle, uri: &str, host: Machine) -> bool {
    let builds = catalog.builds(uri);
    let is_build = builds.iter().any(|build| build.bundle == bundle.folder);
    catalog.best(builds, host).is_some_and(|best| {
        (!is_build || best.bundle == bundle.folder)
            && (catalog.is_on_path(&bundle.folder) || catalog.machine(&best) == Some(host))
    })
}

impl Sibling {
    fn read(catalog: &Catalog, bundle: &Bundle, uri: &str, host: Machine) -> Option<Self> {
        let original = Original {
            uri: uri.to_owned(),
            bundle: bundle.folder.clone(),
        };
        let data = catalog.data(&original).ok()?;
        let mut plugin = data.describe_any().ok()?;
        plugin.set_machine(binary::machine(&plugin.binary).ok()?);
        plugin.is_pinned = Some(false);
        (plugin.machine() == host && catalog.library.has_build(bundle, uri))
            .then_some(Self { data, plugin })
    }

    /// The interfaces that its Turtle promises.
    pub fn interfaces(&self) -> Vec<Interface> {
        declaration::promised_interfaces(&self.data)
    }

    /// What the manifest says of it, but for its data files.
    pub fn in_manifest(&self) -> Vec<Property> {
        let identity = [link(rdf::TYPE, lv2::PLUGIN), link(lv2::BINARY, STUB_FILE)];
        [identity, declaration::sibling_version()].concat()
    }

    /// Its own data file, which says all that the original's do but for binary and version.
    pub fn turtle(&self) -> Writer {
        let mut properties = self.data.properties.clone();
        properties.retain(|(predicate, object)| match &**predicate {
            lv2::BINARY | lv2::MINOR_VERSION | lv2::MICRO_VERSION | lv2::PROTOTYPE => false,
            rdfs::SEE_ALSO => data_file(object).is_none(),
            _ => true,
        });
        let mut writer = Writer::default();
        writer.add(
            &Node::named(&self.plugin.uri),
            &properties,
            &self.data.graph,
        );
        writer
    }
}
