//! Puts together the files of a stub bundle.

use std::path::Path;

use shm_protocol::formats::description::{Entry, FORMAT, INDEX_FILE, Index, Interface, Plugin};
use shm_protocol::formats::machine::Machine;
use shm_protocol::rpc::launch::Launch;

use super::contents::{Content, Contents, Program, file_name};
use super::declaration::Wrapped;
use super::displaced::Displaced;
use super::original_editors::OriginalEditors;
use super::turtle::{self, Declared};
use crate::catalog::Catalog;
use crate::payload;
use crate::stub_bundle::FILE_LIST;

/// The bundle at `folder` that wraps these plugins for hosts of this machine.
pub fn bundle(
    catalog: &Catalog,
    folder: &Path,
    members: &[Wrapped],
    host: Machine,
) -> Result<Contents, String> {
    payload::stub(host)?;
    let mut contents = Contents::default();
    let plugins = || members.iter().map(|it| &it.plugin);
    // A sandboxed host's own builds are for its machine, whatever was wrapped.
    let servers = plugins()
        .map(Plugin::machine)
        .chain([host])
        .map(Program::Server);
    let starter = plugins()
        .any(|it| Launch::is_needed(it, host))
        .then_some(Program::Starter(host));
    for program in servers.chain(starter).chain([Program::Stub(host)]) {
        contents.insert(program.file_name(), Content::Program(program));
    }
    let (mut displaced, mut editors) = Default::default();
    if members.iter().all(|member| !member.is_alongside()) {
        displaced = Displaced::by(catalog, members, host);
        editors = OriginalEditors::find(catalog, members, &displaced);
    }
    let mut describe = |uri: &str, plugin: &Plugin, interfaces: Vec<Interface>| {
        let (uri, file) = (uri.to_owned(), file_name(uri, "json"));
        // Indented, the ports of all plugins would take more room than their Turtle.
        contents.insert(&file, text(serde_json::to_vec(plugin))?);
        Ok::<_, String>(Entry {
            uri,
            file,
            interfaces,
        })
    };
    let index = Index {
        format: FORMAT,
        plugins: (members.iter())
            .map(|it| describe(&it.stub_uri, &it.plugin, it.interfaces.clone()))
            .collect::<Result<_, _>>()?,
        siblings: (displaced.siblings.iter())
            .map(|it| describe(&it.plugin.uri, &it.plugin, it.interfaces()))
            .collect::<Result<_, _>>()?,
        editors: editors.in_index(),
    };
    contents.insert(INDEX_FILE, text(serde_json::to_vec_pretty(&index))?);
    let declared = Declared {
        folder,
        members,
        displaced: &displaced,
        editors: &editors,
    };
    turtle::add(&mut contents, catalog, &declared);
    let names: Vec<_> = contents
        .files()
        .map(|(name, _)| name.to_string_lossy())
        .collect();
    contents.insert(FILE_LIST, text(serde_json::to_vec_pretty(&names))?);
    Ok(contents)
}

fn text(json: serde_json::Result<Vec<u8>>) -> Result<Content, String> {
    let mut text = json.map_err(|error| format!("its description cannot be stored: {error}"))?;
    text.push(b'\n');
    Ok(Content::Text(text))
}
