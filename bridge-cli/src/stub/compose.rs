//! Puts together the files of a stub bundle.

use shm_protocol::formats::description::{
    Entry, FORMAT, INDEX_FILE, Index, STUB_FILE, server_file,
};

use super::contents::{Content, Contents, file_name};
use super::declaration::Wrapped;
use super::turtle;
use crate::catalog::Catalog;
use crate::payload;
use crate::stub_bundle::FILE_LIST;

/// The bundle that wraps these plugins for hosts of this word size.
pub fn bundle(catalog: &Catalog, members: &[Wrapped], host_bits: u8) -> Result<Contents, String> {
    let mut contents = Contents::default();
    contents.insert(STUB_FILE, Content::Stub(payload::stub(host_bits)?));
    let mut plugins = Vec::new();
    for member in members {
        let file = file_name(&member.stub_uri, "json");
        contents.insert(&file, json(&member.plugin)?);
        contents.insert(
            server_file(member.plugin.bits),
            Content::Server(member.plugin.bits),
        );
        plugins.push(Entry {
            uri: member.stub_uri.clone(),
            file,
            interfaces: member.interfaces.clone(),
        });
    }
    let format = FORMAT;
    contents.insert(INDEX_FILE, json(&Index { format, plugins })?);
    turtle::add(&mut contents, catalog, members, host_bits);
    let names: Vec<_> = contents
        .files()
        .map(|(name, _)| name.to_string_lossy())
        .collect();
    contents.insert(FILE_LIST, json(&names)?);
    Ok(contents)
}

fn json(value: &impl serde::Serialize) -> Result<Content, String> {
    let mut text = serde_json::to_vec_pretty(value).map_err(|error| {
        format!("its description cannot be stored ({error}). Rename its folder")
    })?;
    text.push(b'\n');
    Ok(Content::Text(text))
}
