//! The ports that a stub adds to its original's.

use plugin_turtle::vocabulary::{lv2, pprops, rdf, units};
use plugin_turtle::{Graph, Node, Property, Writer};
use shm_protocol::formats::description::{Mode, Plugin, Port, Role};

use super::statements::link;

/// Gives the stub the ports that its settings call for and the original lacks.
pub fn choose(plugin: &mut Plugin) {
    let lacks = |role| plugin.ports.iter().all(|port| port.role != Some(role));
    plugin.appended_latency_port = plugin.may_add_latency() && lacks(Role::Latency);
    // A heavy export can look just like live play, and a live pipeline skips any block that is late.
    // A direct stub skips only one past its deadline, so by default it keeps its original's ports.
    let is_wanted = plugin.settings.mode == Mode::Pipelined || plugin.settings.free_wheeling_port;
    plugin.appended_free_wheeling_port = is_wanted && lacks(Role::FreeWheeling);
}

/// Declares them as ports of `stub`.
pub fn declare(writer: &mut Writer, stub: &Node, plugin: &Plugin) {
    for (index, port) in plugin.appended_ports() {
        let (node, graph) = (Node::Blank(0, index as usize), Graph::default());
        writer.add(stub, &[(lv2::PORT.into(), node.clone())], &graph);
        writer.add(&node, &properties(index, &port), &graph);
    }
}

fn properties(index: u32, port: &Port) -> Vec<Property> {
    let number = |predicate: &str, value: i64| (predicate.into(), Node::literal(value));
    let text = |predicate: &str, value: &str| (predicate.into(), Node::literal(value));
    let mut properties = vec![
        link(rdf::TYPE, lv2::CONTROL_PORT),
        number(lv2::INDEX, index.into()),
        text(lv2::SYMBOL, &port.symbol),
        link(lv2::PORT_PROPERTY, lv2::CONNECTION_OPTIONAL),
        link(lv2::PORT_PROPERTY, pprops::NOT_ON_GUI),
        number(lv2::DEFAULT, 0),
        number(lv2::MINIMUM, 0),
    ];
    properties.extend(port.role.into_iter().flat_map(|role| match role {
        Role::Latency => vec![
            link(rdf::TYPE, lv2::OUTPUT_PORT),
            text(lv2::NAME, "Latency"),
            link(lv2::DESIGNATION, lv2::LATENCY),
            link(lv2::PORT_PROPERTY, lv2::REPORTS_LATENCY),
            link(lv2::PORT_PROPERTY, lv2::INTEGER),
            number(lv2::MAXIMUM, 192_000),
            link(units::UNIT, units::FRAME),
        ],
        Role::Enabled => Vec::new(),
        Role::FreeWheeling => vec![
            link(rdf::TYPE, lv2::INPUT_PORT),
            text(lv2::NAME, "Free-wheeling"),
            link(lv2::DESIGNATION, lv2::FREE_WHEELING),
            link(lv2::PORT_PROPERTY, lv2::TOGGLED),
            number(lv2::MAXIMUM, 1),
        ],
    }));
    properties
}
