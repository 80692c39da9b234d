//! Turns a plugin's `state:state` into the atoms that a lilv host would restore.

use std::os::unix::ffi::OsStringExt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use shm_protocol::formats::description::{DefaultProperty, DefaultValue};

use crate::vocabulary::{atom, midi, rdf, xsd};
use crate::{Graph, Literal, Node, file_iri};

/// Deeper than any real state, and shallow enough to end a cycle of blank nodes.
const MAX_DEPTH: usize = 32;

/// The properties of the state at `node`.
pub(crate) fn read(graph: &Graph, node: &Node) -> Result<Vec<DefaultProperty>, String> {
    properties(graph, node, 0).map_err(|cause| format!("its default state is invalid: {cause}"))
}

fn properties(graph: &Graph, node: &Node, depth: usize) -> Result<Vec<DefaultProperty>, String> {
    graph
        .properties(node)
        .filter(|(key, _)| **key != *rdf::TYPE)
        .map(|(key, object)| {
            Ok(DefaultProperty {
                key: key.to_string(),
                value: value(graph, object, depth + 1)?,
            })
        })
        .collect()
}

fn value(graph: &Graph, node: &Node, depth: usize) -> Result<DefaultValue, String> {
    match node {
        _ if depth > MAX_DEPTH => Err(format!("it is nested more than {MAX_DEPTH} deep")),
        Node::Iri(iri) => Ok(match file_iri::to_path(iri) {
            Some(path) => text("Path", path.into_os_string().into_vec()),
            None => DefaultValue::Urid(iri.to_string()),
        }),
        Node::Literal(literal) => {
            scalar(literal).ok_or_else(|| format!("{literal} is not of its stated type"))
        }
        Node::Blank(..) => container(graph, node, depth),
    }
}

fn plain(class: &str, body: impl Into<Vec<u8>>) -> DefaultValue {
    DefaultValue::Plain(format!("{}{class}", atom::NAMESPACE), body.into())
}

fn text(class: &str, mut bytes: Vec<u8>) -> DefaultValue {
    bytes.push(0);
    plain(class, bytes)
}

fn scalar(literal: &Literal) -> Option<DefaultValue> {
    let (datatype, value) = (literal.datatype().as_str(), literal.value().trim());
    Some(
        match datatype.strip_prefix(xsd::NAMESPACE).unwrap_or(datatype) {
            "int" | "integer" => plain("Int", value.parse::<i32>().ok()?.to_ne_bytes()),
            "long" => plain("Long", value.parse::<i64>().ok()?.to_ne_bytes()),
            "float" | "decimal" => plain("Float", value.parse::<f32>().ok()?.to_ne_bytes()),
            "double" => plain("Double", value.parse::<f64>().ok()?.to_ne_bytes()),
            "boolean" => plain("Bool", i32::from(value == "true").to_ne_bytes()),
            "base64Binary" => {
                let unbroken: String = value.split_whitespace().collect();
                plain("Chunk", BASE64_STANDARD.decode(unbroken).ok()?)
            }
            midi::MIDI_EVENT => {
                let byte = |start| u8::from_str_radix(value.get(start..start + 2)?, 16).ok();
                let bytes = (0..value.len()).step_by(2).map(byte);
                DefaultValue::Plain(datatype.to_owned(), bytes.collect::<Option<_>>()?)
            }
            atom::PATH => text("Path", literal.value().into()),
            _ => text("String", literal.value().into()),
        },
    )
}

fn container(graph: &Graph, node: &Node, depth: usize) -> Result<DefaultValue, String> {
    let class = graph.object(node, rdf::TYPE).and_then(Node::iri);
    match (class, graph.object(node, rdf::VALUE)) {
        (Some(atom::TUPLE), Some(list)) => Ok(DefaultValue::Tuple(items(graph, list, depth)?)),
        (Some(atom::VECTOR), Some(list)) => {
            let child = graph.object(node, atom::CHILD_TYPE).and_then(Node::iri);
            vector(
                child.ok_or("a vector has no atom:childType")?,
                items(graph, list, depth)?,
            )
        }
        (Some(class), Some(body @ Node::Literal(literal)))
            if literal.datatype().as_str().ends_with("#base64Binary") =>
        {
            Ok(match value(graph, body, depth)? {
                DefaultValue::Plain(_, bytes) => DefaultValue::Plain(class.to_owned(), bytes),
                other => other,
            })
        }
        _ => Ok(DefaultValue::Object(
            class.map(str::to_owned),
            properties(graph, node, depth)?,
        )),
    }
}

fn items<'a>(
    graph: &'a Graph,
    mut list: &'a Node,
    depth: usize,
) -> Result<Vec<DefaultValue>, String> {
    let mut seen = std::collections::HashSet::new();
    let mut items = Vec::new();
    while let Some((first, rest)) =
        (graph.object(list, rdf::FIRST)).zip(graph.object(list, rdf::REST))
    {
        if !seen.insert(list) {
            return Err("a list has no end".to_owned());
        }
        items.push(value(graph, first, depth + 1)?);
        list = rest;
    }
    Ok(items)
}

fn vector(child: &str, items: Vec<DefaultValue>) -> Result<DefaultValue, String> {
    let wide = matches!(child.strip_prefix(atom::NAMESPACE), Some("Long" | "Double"));
    let mut bodies = Vec::new();
    for item in items {
        match item {
            DefaultValue::Plain(class, body) if class == child => bodies.extend(body),
            _ => return Err(format!("a vector of <{child}> holds something else")),
        }
    }
    let size = if wide { 8 } else { 4 };
    Ok(DefaultValue::Vector(child.to_owned(), size, bodies))
}
