//! Which controls and parameters a scenario may move, and how far, from a plugin's Turtle.

use plugin_turtle::vocabulary::{lv2, rdf};
use plugin_turtle::{Graph, Node, PluginData};
use probe_host::trial::{Parameter, Range, Scenario};
use probe_host::urid::Uri;
use shm_protocol::formats::description::PortKind;
use shm_protocol::lv2::uris;

const ENUMERATION: &str = "http://lv2plug.in/ns/lv2core#enumeration";
const SAMPLE_RATE: &str = "http://lv2plug.in/ns/lv2core#sampleRate";
const SCALE_POINT: &str = "http://lv2plug.in/ns/lv2core#scalePoint";
const TOGGLED: &str = "http://lv2plug.in/ns/lv2core#toggled";
const WRITABLE: &str = "http://lv2plug.in/ns/ext/patch#writable";
const RANGE: &str = "http://www.w3.org/2000/01/rdf-schema#range";
const BOOL: &str = "http://lv2plug.in/ns/ext/atom#Bool";

/// Lets `scenario` move everything that has a stated range.
pub fn add(scenario: &mut Scenario, data: &PluginData) {
    #[expect(
        clippy::cast_possible_truncation,
        reason = "controls are single floats"
    )]
    let sample_rate = scenario.host.sample_rate as f32;
    let control = |node: &Node| {
        let index: u32 = data.graph.object(node, lv2::INDEX)?.parse()?;
        let port = scenario.target.ports.get(index as usize)?;
        let movable = port.kind == PortKind::Control && !port.output && port.role.is_none();
        Some((
            index,
            control_range(&data.graph, node, sample_rate).filter(|_| movable)?,
        ))
    };
    scenario.controls = data.objects(lv2::PORT).filter_map(control).collect();
    scenario.parameters = data
        .objects(WRITABLE)
        .filter_map(|node| parameter(&data.graph, node))
        .collect();
}

fn bounds(graph: &Graph, node: &Node) -> Option<(f32, f32)> {
    let bound = |predicate| {
        graph
            .object(node, predicate)?
            .parse()
            .filter(|value: &f32| value.is_finite())
    };
    bound(lv2::MINIMUM).zip(bound(lv2::MAXIMUM))
}

fn control_range(graph: &Graph, port: &Node, sample_rate: f32) -> Option<Range> {
    let is = |property| graph.has(port, lv2::PORT_PROPERTY, property);
    let points = graph.objects(port, SCALE_POINT);
    let points: Vec<_> = points
        .filter_map(|point| graph.object(point, rdf::VALUE)?.parse())
        .collect();
    if is(TOGGLED) {
        return Some(Range::Whole(0.0, 1.0));
    }
    if is(ENUMERATION) && !points.is_empty() {
        return Some(Range::OneOf(points));
    }
    let (low, high) = bounds(graph, port)?;
    let scale = if is(SAMPLE_RATE) { sample_rate } else { 1.0 };
    let range = if is(lv2::INTEGER) {
        Range::Whole
    } else {
        Range::Between
    };
    Some(range(low * scale, high * scale))
}

fn parameter(graph: &Graph, node: &Node) -> Option<Parameter> {
    let kind = graph.object(node, RANGE)?.iri()?;
    let (low, high) = bounds(graph, node).unwrap_or((0.0, 1.0));
    let range = if [uris::ATOM_FLOAT.text(), uris::ATOM_DOUBLE.text()].contains(&kind) {
        Range::Between(low, high)
    } else if [uris::ATOM_INT.text(), uris::ATOM_LONG.text(), BOOL].contains(&kind) {
        Range::Whole(low, high)
    } else {
        return None;
    };
    Some(Parameter {
        uri: node.iri()?.to_owned(),
        kind: kind.to_owned(),
        range,
    })
}
