//! The seccomp filters: the calls that a confined server is refused, and those that the broker answers.
//!
//! None that a block makes is among them, and the kernel passes such calls without running a filter.

use std::collections::BTreeMap;

use seccompiler::SeccompCmpOp::{self, Eq, MaskedEq, Ne};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition, SeccompFilter,
    SeccompRule, TargetArch, sock_filter,
};

use super::calls::{self, MACHINES, socketcall};

/// A call's name, and the tests of its arguments that must all hold: a place, a comparison and a value.
type Rule = (&'static str, Vec<(u8, SeccompCmpOp, u32)>);

/// They reach into other processes, or to the user's keys in the kernel.
const INTRUDING: &str = "ptrace process_vm_readv process_vm_writev process_madvise pidfd_getfd pidfd_send_signal \
    tkill kcmp perf_event_open bpf add_key keyctl request_key";
/// They change or open files past Landlock, or make calls past this filter.
const EVADING: &str = "chmod fchmodat fchmodat2 chown chown32 lchown lchown32 fchownat truncate truncate64 setxattr \
    lsetxattr removexattr lremovexattr open_by_handle_at io_uring_setup setns";
/// Their first argument is the process to signal.
const SIGNALLING: &str = "kill tgkill rt_sigqueueinfo rt_tgsigqueueinfo";
const BROKERED: &str =
    "open openat creat mkdir mkdirat rmdir unlink unlinkat rename renameat renameat2 connect";
/// Calls from this number on came after these lists were made, and count as missing.
const FIRST_UNKNOWN: u32 = 457;

fn always(names: &'static str) -> impl Iterator<Item = Rule> {
    names.split_whitespace().map(|name| (name, Vec::new()))
}

fn refused(has_network: bool) -> Vec<Rule> {
    const F_SETOWN_EX: u32 = 15;
    /// TIOCSTI and TIOCLINUX type into a terminal. FIOSETOWN and SIOCSPGRP aim SIGIO at any process.
    const IOCTLS: [u32; 4] = [0x5412, 0x541c, 0x8901, 0x8902];
    let is = |place, value: i32| (place, Eq, value.cast_unsigned());
    let is_not = |place, value: i32| (place, Ne, value.cast_unsigned());
    let has_bits = |place, mask: i32, value: i32| {
        (
            place,
            MaskedEq(mask.cast_unsigned().into()),
            value.cast_unsigned(),
        )
    };
    let own = std::process::id().cast_signed();

    let mut rules: Vec<Rule> = always(INTRUDING).chain(always(EVADING)).collect();
    rules.extend(always(SIGNALLING).map(|(name, _)| (name, vec![is_not(0, own)])));
    rules.push(("prlimit64", vec![is_not(0, 0), is_not(0, own)]));
    rules.extend(IOCTLS.map(|request| ("ioctl", vec![(1, Eq, request)])));
    for name in ["fcntl", "fcntl64"] {
        rules.extend(
            [vec![is(1, libc::F_SETOWN)], vec![(1, Eq, F_SETOWN_EX)]].map(|tests| (name, tests)),
        );
    }
    // Before Linux 6.2, Landlock lets a file be emptied that is not opened for writing.
    for (name, place) in [("open", 1), ("openat", 2)] {
        let modes = [libc::O_RDONLY, libc::O_ACCMODE];
        rules.extend(modes.map(|mode| {
            (
                name,
                vec![has_bits(
                    place,
                    libc::O_ACCMODE | libc::O_TRUNC,
                    mode | libc::O_TRUNC,
                )],
            )
        }));
    }
    // A local socket for datagrams reaches others without `connect`. The mask takes in raw ones too.
    for name in ["socket", "socketpair"] {
        rules.push((
            name,
            vec![is(0, libc::AF_UNIX), has_bits(1, 0xe, libc::SOCK_DGRAM)],
        ));
    }
    rules.push(("socketpair", vec![is_not(0, libc::AF_UNIX)]));
    rules.push((
        "socket",
        families(has_network)
            .iter()
            .map(|&family| is_not(0, family))
            .collect(),
    ));
    rules.push(("socketcall", vec![(0, Eq, socketcall::SOCKETPAIR)]));
    if !has_network {
        rules.extend([
            ("bind", Vec::new()),
            ("socketcall", vec![(0, Eq, socketcall::BIND)]),
        ]);
    }
    rules
}

/// The families of sockets that a server may make.
pub fn families(has_network: bool) -> &'static [i32] {
    &[
        libc::AF_UNIX,
        libc::AF_INET,
        libc::AF_INET6,
        libc::AF_NETLINK,
    ][..if has_network { 4 } else { 1 }]
}

/// The filter that refuses calls, and the one that holds calls for the broker.
pub fn build(has_network: bool) -> Result<(BpfProgram, BpfProgram), BackendError> {
    let through_memory =
        [socketcall::SOCKET, socketcall::CONNECT].map(|call| ("socketcall", vec![(0, Eq, call)]));
    let brokered: Vec<_> = always(BROKERED).chain(through_memory).collect();
    let mut refusing = refuse_unknown();
    refusing.extend(compile(
        &refused(has_network),
        libc::SECCOMP_RET_ERRNO | libc::EPERM.cast_unsigned(),
    )?);
    Ok((refusing, compile(&brokered, libc::SECCOMP_RET_USER_NOTIF)?))
}

const LOAD: u16 = 0x20;
const JUMP: u16 = 0x05;
const JUMP_IF_EQUAL: u16 = 0x15;
const JUMP_IF_AT_LEAST: u16 = 0x35;
const RETURN: u16 = 0x06;

fn step(code: u16, k: u32, jt: u8, jf: u8) -> sock_filter {
    sock_filter { code, jt, jf, k }
}

/// That takes in the x32 calls, but not the few that 32-bit ARM has of its own. `openat2` has its flags
/// in memory, out of a filter's sight, and programs do without it.
fn refuse_unknown() -> BpfProgram {
    const ARM_OWN: u32 = 0xf_0000;
    const OPENAT2: u32 = 437;
    vec![
        step(LOAD, 0, 0, 0),
        step(JUMP_IF_EQUAL, OPENAT2, 3, 0),
        step(JUMP_IF_AT_LEAST, ARM_OWN + 0x100, 2, 0),
        step(JUMP_IF_AT_LEAST, ARM_OWN, 2, 0),
        step(JUMP_IF_AT_LEAST, FIRST_UNKNOWN, 0, 1),
        step(
            RETURN,
            libc::SECCOMP_RET_ERRNO | libc::ENOSYS.cast_unsigned(),
            0,
            0,
        ),
    ]
}

/// seccompiler knows one 64-bit machine at a time, and no notifications. So each machine's rules are
/// compiled by themselves, and get another test of the machine and another `action`.
fn compile(rules: &[Rule], action: u32) -> Result<BpfProgram, BackendError> {
    const ARCHITECTURE: u32 = 4;
    const MACHINE_TEST_SIZE: usize = 3;
    const STAND_IN: SeccompAction = SeccompAction::Trap;
    let mut program = Vec::new();
    for machine in MACHINES {
        let mut by_number = BTreeMap::<i64, Vec<_>>::new();
        for (name, tests) in rules {
            let Some(number) = calls::number(machine, name) else {
                continue;
            };
            let condition = |(place, comparison, value): (u8, SeccompCmpOp, u32)| {
                SeccompCondition::new(place, SeccompCmpArgLen::Dword, comparison, value.into())
            };
            let conditions: Vec<_> = tests
                .iter()
                .cloned()
                .map(condition)
                .collect::<Result<_, _>>()?;
            let alternatives = by_number.entry(number.into()).or_default();
            if !conditions.is_empty() {
                alternatives.push(SeccompRule::new(conditions)?);
            }
        }
        let filter = SeccompFilter::new(
            by_number,
            SeccompAction::Allow,
            STAND_IN,
            TargetArch::x86_64,
        )?;
        let body = BpfProgram::try_from(filter)?.split_off(MACHINE_TEST_SIZE);
        program.extend([
            step(LOAD, ARCHITECTURE, 0, 0),
            step(JUMP_IF_EQUAL, calls::architecture(machine), 1, 0),
            step(JUMP, shm_protocol::narrow(body.len()), 0, 0),
        ]);
        program.extend(body.into_iter().map(|it| {
            match (it.code, it.k) == (RETURN, STAND_IN.into()) {
                true => step(RETURN, action, 0, 0),
                false => it,
            }
        }));
    }
    program.push(step(RETURN, libc::SECCOMP_RET_KILL_PROCESS, 0, 0));
    Ok(program)
}

#[cfg(test)]
mod tests {
    use shm_protocol::formats::machine::Machine;

    use super::*;

    #[test]
    fn every_name_is_a_call_that_some_machine_has() {
        for (name, _) in refused(false).into_iter().chain(always(BROKERED)) {
            assert!(
                Machine::ALL
                    .iter()
                    .any(|&it| calls::number(it, name).is_some()),
                "{name}"
            );
        }
    }
}
