//! The seccomp program that stops a tracee at the calls of interest. All others run at full speed.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W,
    sock_filter,
};

use crate::arch;
use crate::syscalls::{StopWhen, traced};

// Offsets in the kernel's `seccomp_data`.
const NUMBER: u32 = 0;
const ARCHITECTURE: u32 = 4;
const ARGUMENTS: u32 = 16;

/// The calls numbered `always` stop too, whatever their arguments.
pub(crate) fn program(always: &[i64]) -> Vec<sock_filter> {
    let instruction = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let load = |offset| instruction(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let unless = |test, value, skip| instruction(BPF_JMP | test, value, 0, skip);
    let trace = instruction(BPF_RET, libc::SECCOMP_RET_TRACE, 0, 0);
    let allow = instruction(BPF_RET, libc::SECCOMP_RET_ALLOW, 0, 0);

    // Calls of another architecture stop too, so that they can be named as unseen.
    let mut program = vec![
        load(ARCHITECTURE),
        instruction(BPF_JMP | BPF_JEQ, arch::AUDIT_ARCHITECTURE, 1, 0),
        trace,
        load(NUMBER),
        unless(BPF_JGE, arch::X32_BIT, 1),
        trace,
    ];
    program.extend(always.iter().flat_map(|&number| [unless(BPF_JEQ, number as u32, 1), trace]));
    for call in traced() {
        let number = call.number as u32;
        match call.stop {
            StopWhen::Always => program.extend([unless(BPF_JEQ, number, 1), trace]),
            StopWhen::IfAnyBit { argument, bits } => program.extend([
                unless(BPF_JEQ, number, 4),
                load(ARGUMENTS + 8 * argument),
                unless(BPF_JSET, bits as u32, 1),
                trace,
                allow,
            ]),
            StopWhen::IfAnyPattern { argument, patterns } => {
                program.push(unless(BPF_JEQ, number, 4 * patterns.len() as u8 + 1));
                program.extend(patterns.iter().flat_map(|&(mask, value)| {
                    let masked = instruction(BPF_ALU | BPF_AND, mask as u32, 0, 0);
                    [
                        load(ARGUMENTS + 8 * argument),
                        masked,
                        unless(BPF_JEQ, value as u32, 1),
                        trace,
                    ]
                }));
                program.push(allow);
            }
        }
    }
    program.push(allow);
    program
}
