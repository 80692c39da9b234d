//! Plays a scenario in this process.

use std::hint::black_box;
use std::path::Path;
use std::thread;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use shm_protocol::formats::description::{PortKind, Role};

use super::stimulus::Stimulus;
use super::trace::note;
use super::{Heap, Scenario, Trace};
use crate::{Error, Host, Instance, status, urid};

/// Plays `scenario` with its files in `folder`, and tells `announce` each call before it is made.
/// The instances are returned alive, so that a crash in `cleanup` need not lose the trace.
pub(super) fn play(
    scenario: &Scenario,
    folder: &Path,
    announce: &mut dyn FnMut(&str),
) -> Result<(Trace, Vec<Instance>), Error> {
    for uri in &scenario.urids {
        urid::map(uri);
    }
    let conditions = scenario.conditions;
    if conditions.heap == Heap::NotANumber {
        // The fill is the complement of the low byte, and zero would switch it off.
        // SAFETY: it only sets a parameter of the allocator.
        unsafe { libc::mallopt(libc::M_PERTURB, 0x100) };
    }
    if conditions.one_core {
        // Where this is refused, the run is merely one more repeat.
        let _ = stay_on_this_core();
    }
    let mut before = |call: &str| {
        announce(call);
        if conditions.slow {
            thread::sleep(Duration::from_millis(if call == "run" { 3 } else { 100 }));
        }
        if conditions.dirty_stack {
            dirty_stack();
        }
    };
    let host = Host {
        scratch_folder: Some(folder.join("scratch")),
        ..scenario.host.clone()
    };
    before("instantiate");
    let mut neighbour = scenario
        .neighbour
        .then(|| host.instantiate(&scenario.target))
        .transpose()?;
    let mut instance = host.instantiate(&scenario.target)?;
    if let Heap::Spaced(pattern) = conditions.heap {
        instance.fill_margins(pattern);
    }
    before("activate");
    // Some plugins cannot be cleaned up unless they were activated.
    neighbour.iter_mut().for_each(Instance::activate);
    instance.activate();

    let mut trace = Trace::new(instance.ports());
    let mut stimulus = Stimulus::new(scenario);
    let (mut saved, saved_folder) = (None, folder.join("midway"));
    let blocks = scenario.blocks.len();
    for (block, &frames) in scenario.blocks.iter().enumerate() {
        if let Some(halt) = conditions.halt {
            thread::sleep(halt.before(block, &scenario.blocks));
        }
        if block == blocks / 2 {
            before("save");
            let state = instance.save_in(&saved_folder);
            trace.record_state("state midway", &state);
            saved = state.ok();
        }
        if scenario.recalls && block == blocks * 5 / 8 {
            before("select_program");
            select_last_program(&mut instance, &mut trace);
        }
        if let (true, Some(state)) = (scenario.recalls && block == blocks * 3 / 4, &saved) {
            before("restore");
            let result = instance.restore_from(state, &saved_folder);
            trace.record_properties("restore", vec![note("result", format!("{result:?}"))]);
        }
        stimulus.feed(&mut instance, block);
        if conditions.dirty_outputs {
            for port in [PortKind::Audio, PortKind::Cv]
                .map(|kind| instance.ports_of(kind, true))
                .concat()
            {
                instance.audio_mut(port)[..frames as usize].fill(0.25);
            }
        }
        if let Heap::Spaced(pattern) = conditions.heap {
            fill_beyond_block(&mut instance, frames, pattern);
        }
        before("run");
        instance.run(frames as usize);
        trace.record_block(&instance, frames);
    }
    before("save");
    trace.record_state("state at the end", &instance.save_in(&folder.join("end")));
    trace.urids = urid::mapped();
    trace.bridge_failure = status::own()
        .unwrap_or_default()
        .into_iter()
        .find_map(|stub| stub.last_failure);
    Ok((trace, [instance].into_iter().chain(neighbour).collect()))
}

fn select_last_program(instance: &mut Instance, trace: &mut Trace) {
    let Some(programs) = instance.programs() else {
        return;
    };
    if let Some(last) = programs.last() {
        instance.select_program(last.bank, last.program);
    }
    let inputs = instance.ports_of(PortKind::Control, false).into_iter();
    // This one is the host's and no part of a program, and a stub may have added it.
    let inputs = inputs.filter(|&port| instance.ports()[port].role != Some(Role::FreeWheeling));
    let controls: Vec<_> = inputs.map(|port| instance.control(port)).collect();
    let notes = [
        ("list", format!("{programs:?}")),
        ("controls", format!("{controls:?}")),
    ];
    trace.record_properties("programs", notes.map(|(key, text)| note(key, text)).into());
}

/// Fills what follows the block's samples and the input events in their buffers.
fn fill_beyond_block(instance: &mut Instance, frames: u32, pattern: u8) {
    const REACH: usize = 4096;
    for index in 0..instance.ports().len() {
        let port = &instance.ports()[index];
        let used = match (port.kind, port.output) {
            (PortKind::Audio | PortKind::Cv, _) => 4 * frames,
            (PortKind::Sequence, false) => {
                let size = instance.bytes(index).first_chunk().copied();
                size.map_or(0, u32::from_ne_bytes) + 8
            }
            _ => continue,
        };
        let rest = instance.bytes_mut(index).iter_mut().skip(used as usize);
        rest.take(REACH).for_each(|byte| *byte = pattern);
    }
}

fn stay_on_this_core() -> nix::Result<()> {
    let mut cores = CpuSet::new();
    cores.set(sched_getcpu()?)?;
    sched_setaffinity(Pid::from_raw(0), &cores)
}

#[inline(never)]
fn dirty_stack() {
    black_box(&mut [0x3D_u8; 256 << 10]);
}
