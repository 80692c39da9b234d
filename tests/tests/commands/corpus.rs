//! lilv's view of Debian's plugins, before and after wrapping.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use end_to_end::{ChildHost, HEAVY_CORPUS, LIGHT_CORPUS, PATIENCE, Run, Sandbox};
use lilv::World;
use lilv::node::Node;
use lilv::plugin::Plugin;
use shm_protocol::formats::description::Index;

const LV2: &str = "http://lv2plug.in/ns/lv2core#";
/// The other packages with plugins that `scripts/test` installs.
const MORE_PACKAGES: [&str; 3] = ["ardour-lv2-plugins", "rubberband-lv2", "synthv1-lv2"];

/// What a host learns of one plugin.
struct View {
    binary: String,
    editors: BTreeSet<String>,
    /// The atom and event ports that a host must connect. A stub has none.
    required_event_ports: Vec<usize>,
    /// All that wrapping must not change.
    facts: BTreeSet<String>,
}

fn token(node: Node) -> String {
    if node.is_blank() {
        "[]".into()
    } else {
        node.turtle_token()
    }
}

fn sorted(nodes: impl Iterator<Item = Node>) -> BTreeSet<String> {
    nodes.map(token).collect()
}

fn view(world: &World, plugin: &Plugin) -> View {
    let uri = |text: &str| world.new_uri(text);
    let values = |subject: &Node, predicate| {
        sorted(
            world
                .find_nodes(Some(subject), &uri(predicate), None)
                .iter(),
        )
    };
    let mut facts = BTreeSet::from([
        format!("name {}", token(plugin.name())),
        format!("class {:?}", plugin.class().uri().map(token)),
        format!("author {:?}", plugin.author_name().map(token)),
    ]);
    let port_predicates = [
        "http://lv2plug.in/ns/ext/atom#supports",
        "http://lv2plug.in/ns/ext/port-groups#group",
        "http://lv2plug.in/ns/ext/resize-port#minimumSize",
        "http://lv2plug.in/ns/extensions/units#unit",
    ];
    let core = [
        "symbol",
        "name",
        "default",
        "minimum",
        "maximum",
        "designation",
        "portProperty",
    ];
    let predicates: Vec<_> = (core.iter().map(|name| uri(&format!("{LV2}{name}"))))
        .chain(port_predicates.map(uri))
        .collect();
    let event_classes = ["atom#AtomPort", "event#EventPort"]
        .map(|class| uri(&format!("http://lv2plug.in/ns/ext/{class}")));
    let optional = format!("<{LV2}connectionOptional>");
    let mut required_event_ports = Vec::new();
    for port in plugin.iter_ports() {
        let mut said: Vec<_> = predicates
            .iter()
            .map(|predicate| sorted(port.value(predicate).iter()))
            .collect();
        if event_classes.iter().any(|class| port.is_a(class))
            && !said.iter_mut().any(|values| values.remove(&optional))
        {
            required_event_ports.push(port.index());
        }
        let points = port.scale_points();
        let points: BTreeSet<_> = points
            .iter()
            .map(|point| (token(point.label()), token(point.value())))
            .collect();
        if !said[0].contains("lv2bridge_latency") {
            facts.insert(format!(
                "port {} {:?} {said:?} {points:?}",
                port.index(),
                sorted(port.classes().iter())
            ));
        }
    }
    let label = "http://www.w3.org/2000/01/rdf-schema#label";
    for parameter in plugin
        .value(&uri("http://lv2plug.in/ns/ext/patch#writable"))
        .iter()
    {
        let range = values(&parameter, "http://www.w3.org/2000/01/rdf-schema#range");
        facts.insert(format!(
            "parameter {:?} {range:?} {}",
            values(&parameter, label),
            token(parameter)
        ));
    }
    let presets = plugin.related(Some(&uri("http://lv2plug.in/ns/ext/presets#Preset")));
    for preset in presets.iter().flat_map(|presets| presets.iter()) {
        let _ = world.load_resource(&preset);
        let ports = world.find_nodes(Some(&preset), &uri(&format!("{LV2}port")), None);
        let setting = |port| {
            (
                values(&port, "http://lv2plug.in/ns/lv2core#symbol"),
                values(&port, "http://lv2plug.in/ns/ext/presets#value"),
            )
        };
        let settings: BTreeSet<_> = ports.iter().map(setting).collect();
        facts.insert(format!(
            "preset {:?} {settings:?} {}",
            values(&preset, label),
            token(preset)
        ));
    }
    let editors = plugin.uis();
    let editors = editors.iter().flat_map(|editors| editors.iter());
    View {
        binary: plugin.library_uri().map(token).unwrap_or_default(),
        editors: sorted(editors.map(|editor| editor.uri())),
        required_event_ports,
        facts,
    }
}

fn views(folders: &[&Path]) -> BTreeMap<String, View> {
    let world = World::new();
    let path = std::env::join_paths(folders).unwrap();
    world.set_option(
        "http://drobilla.net/ns/lilv#lv2-path",
        &world.new_string(path.to_str().unwrap()),
    );
    world.load_all();
    let plugins = world.plugins();
    let entry = |plugin: Plugin| {
        (
            plugin.uri().as_uri().unwrap().to_owned(),
            view(&world, &plugin),
        )
    };
    plugins.iter().map(entry).collect()
}

/// Compares two views, and returns the URIs of the plugins that are now wrapped.
fn compare(before: &BTreeMap<String, View>, after: &BTreeMap<String, View>) -> BTreeSet<String> {
    assert_eq!(
        before.keys().collect::<Vec<_>>(),
        after.keys().collect::<Vec<_>>()
    );
    let mut stubs = BTreeSet::new();
    for ((uri, before), after) in before.iter().zip(after.values()) {
        let changed: Vec<_> = before
            .facts
            .symmetric_difference(&after.facts)
            .take(4)
            .collect();
        assert!(changed.is_empty(), "{uri}: {changed:#?}");
        let binary = Path::new(after.binary.trim_start_matches("<file://"));
        let index = Index::read(binary.parent().unwrap()).ok();
        if index.is_some_and(|index| index.plugins.iter().any(|entry| entry.uri == *uri)) {
            assert!(
                after.editors.is_disjoint(&before.editors),
                "{uri} keeps an editor in the host"
            );
            assert!(after.required_event_ports.is_empty(), "{uri}");
            stubs.insert(uri.clone());
        } else {
            assert_eq!(
                before.required_event_ports, after.required_event_ports,
                "{uri}"
            );
            assert_eq!(before.editors, after.editors, "{uri}");
        }
    }
    stubs
}

#[test]
fn lilv_sees_the_same_plugins_ports_and_presets_after_wrapping() {
    wrap_and_compare_in_child(&[LIGHT_CORPUS, &MORE_PACKAGES].concat(), 320);
}

#[test]
fn long_run_lilv_sees_the_same_of_lsp_and_guitarix_after_wrapping() {
    wrap_and_compare_in_child(HEAVY_CORPUS, 181);
}

fn wrap_and_compare_in_child(packages: &[&str], least_plugins: usize) {
    // lilv writes two lines to standard error for each plugin that is displaced.
    let host = ChildHost::new(|sandbox| wrap_and_compare(sandbox, packages, least_plugins));
    host.command().finish_within(10 * PATIENCE).success();
}

fn wrap_and_compare(sandbox: &Sandbox, packages: &[&str], least_plugins: usize) {
    sandbox.add_corpus(packages);
    let system = &sandbox.originals();
    let before = views(&[system]);
    assert!(
        before.len() >= least_plugins,
        "run scripts/test to install the plugins"
    );
    let lv2bridge = |arguments: &[&str]| {
        let mut command = sandbox.lv2bridge(arguments);
        command
            .env("LV2_PATH", system)
            .finish_within(10 * PATIENCE)
            .success()
    };

    let said = lv2bridge(&["wrap", "--all"]).stderr;
    let stubs = compare(&before, &views(&[system, &sandbox.stubs()]));
    for uri in before.keys() {
        let is_reported = said
            .lines()
            .any(|line| line.starts_with("skipped: ") && line.contains(&format!("<{uri}>")));
        assert_ne!(stubs.contains(uri), is_reported, "{uri}: {said}");
    }
    assert!(stubs.len() * 100 >= before.len() * 97, "{said}");

    // The others are now siblings, in the other order of the path.
    let some: BTreeSet<_> = stubs.into_iter().step_by(5).collect();
    let arguments = ["wrap", "--into", "some"]
        .into_iter()
        .chain(some.iter().map(String::as_str));
    lv2bridge(&arguments.collect::<Vec<_>>());
    assert_eq!(
        compare(&before, &views(&[&sandbox.path("some"), system])),
        some
    );
}
