//! Finds the build that a stub is to run now, and decides whether the stub still fits it.
//!
//! Since `wrap`, the original may have been upgraded or moved. In a sandbox it may be out of sight,
//! while the host has a build of its own.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use shm_protocol::formats::description::{INDEX_FILE, Plugin};
use shm_protocol::formats::machine::Machine;
use shm_protocol::lv2::uris;

use crate::vocabulary::{lv2, rdfs, ui};
use crate::{Generate, Library, MANIFEST, Node, PluginData, PortMap, file_iri, search_path};

/// A build that fits a stub.
#[derive(Clone, Debug)]
pub struct Build {
    /// The stub's description, with this build's files and features. The ports stay the stub's.
    pub plugin: Plugin,
    /// How its ports differ from the stub's, if they do.
    pub ports: Option<PortMap>,
    /// The URI and the library of each of its editors. It is empty if nothing has changed.
    pub editors: Vec<(String, PathBuf)>,
    /// The features that it requires, and that the wrapped build did not.
    pub new_features: Vec<String>,
}

impl Build {
    /// Fails if it requires a new feature that is not `offered`, and that a server cannot add.
    pub fn check_features(&self, offered: &[CString]) -> Result<(), String> {
        // The stub meets these two by adding latency, for which it needs a port.
        let block_lengths = [uris::FIXED_BLOCK_LENGTH, uris::POWER_OF_2_BLOCK_LENGTH];
        let supplied = uris::SUPPLIED_FEATURES.iter().copied();
        let met: Vec<_> = (supplied.filter(|uri| !block_lengths.contains(uri)))
            .chain(offered.iter().map(CString::as_c_str))
            .map(CStr::to_bytes)
            .collect();
        match (self.new_features.iter()).find(|uri| !met.contains(&uri.as_bytes())) {
            Some(uri) => Err(changed(&self.plugin, &format!("it now requires <{uri}>"))),
            None => Ok(()),
        }
    }
}

fn changed(plugin: &Plugin, change: &str) -> String {
    let name = &plugin.name;
    format!("{name} has changed since it was wrapped: {change}. Run 'lv2bridge sync'.")
}

/// The build to load for a wrapped plugin.
///
/// Nothing is parsed while the original's Turtle is as it was at `wrap`. `generate` runs a dynamic
/// manifest, should the plugin come from one. The error is whole sentences that name the plugin, the
/// change and the remedy.
pub fn current_build(plugin: &Plugin, generate: Generate) -> Result<Build, String> {
    if plugin.is_as_wrapped() {
        return Ok(Build {
            plugin: plugin.clone(),
            ports: None,
            editors: Vec::new(),
            new_features: Vec::new(),
        });
    }
    let name = &plugin.name;
    let recorded = || read(plugin, &plugin.bundle, generate);
    let found = match plugin.may_be_foreign() {
        true => hosts_own(plugin, generate).map_or_else(recorded, Ok),
        false => recorded().or_else(|cause| hosts_own(plugin, generate).ok_or(cause)),
    };
    let (library, data) = found.map_err(|cause| match plugin.bundle.exists() {
        true => changed(plugin, &cause),
        false => format!(
            "{name} is not installed for this host: {} is not there, and no other {} build is \
             on LV2_PATH. Install it, for a Flatpak host as a plugin extension, or run 'lv2bridge sync'.",
            plugin.bundle.display(),
            plugin.machine()
        ),
    })?;
    fit(plugin, &library, &data).map_err(|change| changed(plugin, &change))
}

/// The library of the [`current_build`], for a caller that runs no dynamic manifest.
pub fn current_binary(plugin: &Plugin) -> Result<PathBuf, String> {
    if plugin.generator.is_some() && plugin.binary.exists() {
        return Ok(plugin.binary.clone());
    }
    let refuse = |_: &Path| Err("its dynamic manifest has to be read again".to_owned());
    let build = current_build(plugin, &refuse)?;
    let relayed = uris::RELAYED_FEATURES.iter().map(|&uri| uri.to_owned());
    build.check_features(&relayed.collect::<Vec<_>>())?;
    Ok(build.plugin.binary)
}

/// Reads the plugin from this bundle, and from the other bundles that had a say at `wrap`.
fn read(
    plugin: &Plugin,
    folder: &Path,
    generate: Generate,
) -> Result<(Library, PluginData), String> {
    let mut library = Library::default();
    match plugin.generator {
        Some(_) => library.add_with(folder, generate)?,
        None => library.add(folder)?,
    }
    if !library.bundles()[0].declares(&plugin.uri) {
        return Err(format!("{} no longer declares it", folder.display()));
    }
    let others = (plugin.sources.iter())
        .filter(|source| source.path.ends_with(MANIFEST))
        .filter_map(|source| source.path.parent())
        .filter(|other| *other != plugin.bundle);
    for other in others {
        // If a bundle that is gone gave the plugin ports, the comparison will show it.
        let _ = (std::iter::once(other.to_owned()).chain(namesakes(other)))
            .any(|other| library.add(&other).is_ok());
    }
    let data = library.data(&library.bundles()[0], &plugin.uri)?;
    Ok((library, data))
}

/// The bundles on the host's path that have the name of this one.
fn namesakes(bundle: &Path) -> Vec<PathBuf> {
    let name = bundle.file_name().unwrap_or_default();
    let folders = search_path::of_host().into_iter();
    (folders.map(|folder| folder.join(name)))
        .filter(|bundle| bundle.is_dir())
        .collect()
}

/// The build that the host would load without the stub: the newest, and the first of equals.
fn hosts_own(plugin: &Plugin, generate: Generate) -> Option<(Library, PluginData)> {
    let best = |bundles: Vec<PathBuf>| {
        (bundles.iter())
            .filter(|bundle| !bundle.join(INDEX_FILE).exists())
            .filter_map(|bundle| read(plugin, bundle, generate).ok())
            .filter(|(_, data)| {
                data.binary().and_then(|file| machine(&file)) == Some(plugin.machine())
            })
            .min_by_key(|(_, data)| std::cmp::Reverse(data.version()))
    };
    // A bundle nearly always has the same name everywhere, which spares reading every manifest.
    best(namesakes(&plugin.bundle)).or_else(|| {
        let folders = search_path::of_host();
        best((folders.iter().flat_map(|it| search_path::subfolders(it))).collect())
    })
}

fn machine(binary: &Path) -> Option<Machine> {
    let mut header = [0; Machine::HEADER_SIZE];
    let mut file = binary.is_file().then(|| File::open(binary))?.ok()?;
    file.read_exact(&mut header).ok()?;
    Machine::of_elf(&header)
}

fn fit(stub: &Plugin, library: &Library, data: &PluginData) -> Result<Build, String> {
    let now = data.describe_any()?;
    let ports = PortMap::new(&stub.ports, &now.ports)?;
    let mut new_features = now.required_features.clone();
    new_features.retain(|uri| !stub.required_features.contains(uri));
    let known = stub.editor.iter().map(|editor| editor.uri.as_str());
    let editors: Vec<_> = (data.objects(ui::UI).filter_map(Node::iri).chain(known))
        .filter_map(|uri| Some((uri.to_owned(), editor_binary(library, data, uri)?)))
        .collect();
    let mut editor = stub.editor.clone();
    if let Some(editor) = &mut editor
        && let Some((_, binary)) = editors.iter().find(|(uri, _)| *uri == editor.uri)
    {
        editor.bundle = binary.parent().unwrap_or(&now.bundle).to_owned();
        editor.binary = binary.clone();
    }
    let plugin = Plugin {
        version: now.version,
        bundle: now.bundle,
        binary: now.binary,
        generator: now.generator,
        required_features: now.required_features,
        optional_features: now.optional_features,
        editor,
        ..stub.clone()
    };
    Ok(Build {
        plugin,
        ports,
        editors,
        new_features,
    })
}

fn editor_binary(library: &Library, data: &PluginData, uri: &str) -> Option<PathBuf> {
    let (editor, mut graph) = (Node::named(uri), data.graph.clone());
    let path = |object: &Node| file_iri::to_path(object.iri()?);
    let files = data.graph.objects(&editor, rdfs::SEE_ALSO).filter_map(path);
    for document in files.filter_map(|file| library.document(&file).ok()) {
        graph.add(&document);
    }
    let predicates = [ui::BINARY, lv2::BINARY].into_iter();
    (predicates.flat_map(|predicate| graph.objects(&editor, predicate))).find_map(path)
}
