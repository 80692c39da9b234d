//! Upgrades that change a plugin's ports, before any `sync`.

use end_to_end::Sandbox;
use probe_host::{Host, Instance, Target};
use shm_protocol::formats::description::Index;

use crate::amp::{Amp, URI};
use crate::{edit, run, stub_bundle};

const SIBLING: &str = "urn:sibling";
const GAIN: (&str, &str) = ("gain", "lv2:InputPort, lv2:ControlPort; lv2:default 2");
const IN: (&str, &str) = ("in", "lv2:InputPort, lv2:AudioPort");
const OUT: (&str, &str) = ("out", "lv2:OutputPort, lv2:AudioPort");
const COPY: (&str, &str) = ("copy", "lv2:OutputPort, lv2:AudioPort");
const OFFSET: (&str, &str) = ("offset", "lv2:InputPort, lv2:ControlPort; lv2:default 100");
const SIDE: (&str, &str) = ("side", "lv2:InputPort, lv2:AudioPort");
const BIAS: (&str, &str) = ("bias", "lv2:InputPort, lv2:CVPort; lv2:default 1000");
const METER: (&str, &str) = ("meter", "lv2:OutputPort, lv2:ControlPort");
const EVENTS: (&str, &str) = ("events", "lv2:InputPort, atom:AtomPort");
const NOTIFY: (&str, &str) = ("notify", "lv2:OutputPort, atom:AtomPort");

/// Each port's symbol is a macro for its index. It aborts if a host connects it wrongly.
const SOURCE: &str = r#"
#include <lv2/core/lv2.h>
#include <stdlib.h>
static void *make(const LV2_Descriptor *d, double r, const char *b, const LV2_Feature *const *f) {
  return calloc(COUNT, sizeof(void *));
}
static void connect(void *h, uint32_t port, void *buffer) {
  if (port >= COUNT) abort();
  ((void **)h)[port] = buffer;
}
static void run(void *h, uint32_t frames) {
  float **p = h;
  for (uint32_t i = 0; i < frames; ++i) {
    float sample = p[in][i] * *p[gain];
#ifdef offset
    sample += *p[offset] + p[side][i] + p[bias][i];
    *p[meter] = sample;
#endif
#ifdef copy
    p[copy][i] = sample;
#endif
    p[out][i] = sample;
  }
#ifdef offset
  if (*(uint32_t *)p[events] != 8 || *(uint32_t *)p[notify] < 1024) abort();
  *(uint32_t *)p[notify] = 8;
#endif
}
static const LV2_Descriptor all[] = {
  {"http://lv2plug.in/plugins/eg-amp", make, connect, 0, run, 0, free, 0},
  {"urn:sibling", make, connect, 0, run, 0, free, 0}};
const LV2_Descriptor *lv2_descriptor(uint32_t index) { return index < 2 ? all + index : 0; }
"#;

/// Makes the bundle hold two plugins with these ports, in a library with a new name.
fn install(sandbox: &Sandbox, amp: &Amp, ports: &[(&str, &str)]) {
    let (mut defines, mut turtle) = (format!("#define COUNT {}\n", ports.len()), String::new());
    for (index, (symbol, rest)) in ports.iter().enumerate() {
        defines += &format!("#define {symbol} {index}\n");
        turtle += &format!("lv2:port [ lv2:index {index}; lv2:symbol '{symbol}'; a {rest} ];");
    }
    let source = SOURCE.replace("<stdlib.h>\n", &format!("<stdlib.h>\n{defines}"));
    amp.compile(sandbox, &source, &[]);
    let binary = format!("amp-{}.so", ports.len());
    std::fs::rename(amp.file("amp.so"), amp.file(&binary)).unwrap();
    let declare =
        |uri| format!("<{uri}> a lv2:Plugin; lv2:binary <{binary}>; {turtle} doap:name 'Amp' .");
    let atom = "@prefix atom: <http://lv2plug.in/ns/ext/atom#> .";
    amp.write(
        "manifest.ttl",
        &[atom, &declare(URI), &declare(SIBLING)].join("\n"),
    );
}

fn upgraded(from: &[(&str, &str)], to: &[(&str, &str)]) -> (Sandbox, Amp) {
    let (sandbox, amp) = Amp::installed();
    install(&sandbox, &amp, from);
    sandbox.wrap(&[URI]);
    install(&sandbox, &amp, to);
    (sandbox, amp)
}

/// The wrapped plugin or its sibling, as a host sees it that has read the stub's Turtle.
fn target(sandbox: &Sandbox, uri: &str) -> Target {
    let stub = stub_bundle(sandbox);
    assert!(Index::read(&stub).unwrap().entry(uri.as_bytes()).is_some());
    let mut target = Target::stub(&stub, URI).unwrap();
    target.uri = uri.to_owned();
    target
}

fn play(instance: &mut Instance) -> Vec<f32> {
    instance.set_control("gain", 3.0);
    instance.activate();
    let outputs = instance.process(&[[1.0; 192]], 192, &[64]);
    outputs.iter().map(|output| output[191]).collect()
}

#[test]
fn new_inputs_get_their_defaults_and_old_ports_are_found_by_symbol() {
    let new = [NOTIFY, OUT, OFFSET, SIDE, IN, BIAS, METER, EVENTS, GAIN];
    let (sandbox, _amp) = upgraded(&[GAIN, IN, OUT], &new);
    for uri in [URI, SIBLING] {
        let mut instance = Host::full().instantiate(&target(&sandbox, uri)).unwrap();
        assert_eq!(play(&mut instance), [1103.0], "{uri}");
        let log = format!("{:?}", instance.remote().log());
        assert!(log.contains("matched by symbol"), "{log}");
    }
}

#[test]
fn output_that_is_gone_is_silent() {
    let (sandbox, _amp) = upgraded(&[COPY, GAIN, IN, OUT], &[GAIN, IN, OUT]);
    let mut instance = Host::full().instantiate(&target(&sandbox, URI)).unwrap();
    instance.audio_mut("copy").fill(7.0);
    assert_eq!(play(&mut instance), [0.0, 3.0]);
}

#[test]
fn sibling_whose_ports_stay_runs_in_the_host() {
    let (sandbox, amp) = upgraded(&[GAIN, IN, OUT], &[GAIN, IN, OUT]);
    std::fs::rename(amp.file("amp-3.so"), amp.file("renamed.so")).unwrap();
    edit(&amp.file("manifest.ttl"), "amp-3.so", "renamed.so");
    let mut instance = Host::full()
        .instantiate(&target(&sandbox, SIBLING))
        .unwrap();
    assert_eq!(play(&mut instance), [3.0]);
    assert!(sandbox.servers().is_empty());
}

#[test]
fn change_that_cannot_be_right_is_refused_with_its_remedy() {
    let feature = "lv2:requiredFeature <urn:new>; doap:name";
    for (old, new, cause) in [
        ("lv2:ControlPort", "lv2:CVPort", "'gain' changed its type"),
        ("'gain'; a lv2:Input", "'gain'; a lv2:Output", "direction"),
        ("'out'", "'left'", "none of its former audio outputs"),
        ("doap:name", feature, "now requires <urn:new>"),
    ] {
        let (sandbox, amp) = Amp::installed();
        install(&sandbox, &amp, &[GAIN, IN, OUT]);
        sandbox.wrap(&[URI]);
        edit(&amp.file("manifest.ttl"), old, new);
        let refusal = Host::full().instantiate(&target(&sandbox, URI));
        let refusal = refusal.unwrap_err().to_string();
        assert!(
            refusal.contains(cause) && refusal.contains("lv2bridge sync"),
            "{refusal}"
        );
        run(&sandbox, &["list"], 0, &[cause]);
    }
}
