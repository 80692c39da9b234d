//! The original plugins that a trial is about.

use std::sync::Arc;

use plugin_turtle::PluginData;
use rayon::prelude::*;
use shm_protocol::formats::description::Plugin;

use crate::catalog::{Catalog, Original};
use crate::selection::Selection;

/// One original, read in full.
pub struct Subject {
    /// Where it was found.
    pub catalog: Arc<Catalog>,
    pub original: Original,
    pub data: PluginData,
    pub plugin: Plugin,
}

/// What a [`Selection`] comes to.
pub struct Subjects {
    pub readable: Vec<Subject>,
    /// The plugins whose Turtle or binary cannot be read, and why.
    pub unreadable: Vec<(Original, String)>,
    /// A message for each argument that names no one plugin.
    pub unmatched: Vec<String>,
    /// A message for each bundle whose manifest cannot be read.
    pub broken: Vec<String>,
}

impl Subjects {
    pub fn of(selection: &Selection) -> Self {
        let selected = selection.resolve(None);
        let catalog = Arc::new(selected.catalog);
        let read = |original: &Original| {
            let (data, plugin) = (catalog.data(original)?, catalog.describe(original)?);
            Ok(Subject {
                catalog: catalog.clone(),
                original: original.clone(),
                data,
                plugin,
            })
        };
        let (readable, unreadable) =
            selected
                .choices
                .into_par_iter()
                .partition_map(|choice| match read(&choice.original) {
                    Ok(subject) => rayon::iter::Either::Left(subject),
                    Err(cause) => rayon::iter::Either::Right((choice.original, cause)),
                });
        Self {
            readable,
            unreadable,
            unmatched: selected.unmatched,
            broken: selected.broken,
        }
    }
}

impl Subject {
    /// The plugins that a URI, name or bundle folder stands for. The error is for the user.
    pub fn named(name: &str, plugin_bits: Option<u8>) -> Result<Vec<Self>, String> {
        let found = Subjects::of(&Selection {
            plugins: vec![name.into()],
            plugin_bits,
            ..Selection::default()
        });
        let unreadable = found
            .unreadable
            .into_iter()
            .map(|(original, cause)| format!("{}: {cause}", original.uri));
        match found
            .unmatched
            .into_iter()
            .chain(found.broken)
            .chain(unreadable)
            .next()
        {
            Some(problem) if found.readable.is_empty() => Err(problem),
            _ => Ok(found.readable),
        }
    }

    /// The same, where there must be only one.
    pub fn only(name: &str) -> Result<Self, String> {
        let found = Self::named(name, None)?;
        let count = found.len();
        let [only] = found
            .try_into()
            .map_err(|_| format!("{name} has {count} plugins. Name one of them."))?;
        Ok(only)
    }
}
