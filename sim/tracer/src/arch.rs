//! What differs between x86-64 and AArch64: a few call numbers, and the registers.

use std::io;

use crate::sys::{self, Tid};

const GENERAL_REGISTERS: usize = 1;

#[cfg(target_arch = "x86_64")]
mod native {
    pub const AUDIT_ARCHITECTURE: u32 = 0xc000_003e;
    pub const RENAMEAT: i64 = libc::SYS_renameat;
    pub const SYNC_FILE_RANGE: i64 = libc::SYS_sync_file_range;
    /// `rax` in `user_regs_struct`.
    pub const RESULT_REGISTER: usize = 10;
    /// How many words `user_regs_struct` has.
    pub const REGISTERS: usize = 27;
    /// `rip`, and the length of the instruction that makes a call.
    pub const COUNTER_AND_STEP: (usize, u64) = (16, 2);
    /// `rdi`.
    pub const FIRST_ARGUMENT_REGISTER: usize = 14;
    /// `rdx`.
    pub const THIRD_ARGUMENT_REGISTER: usize = 12;
    /// `orig_rax` in the general registers.
    pub const NUMBER_SET_AND_REGISTER: (usize, usize) = (super::GENERAL_REGISTERS, 15);
}

#[cfg(target_arch = "aarch64")]
mod native {
    pub const AUDIT_ARCHITECTURE: u32 = 0xc000_00b7;
    // `libc` has these two for musl only.
    pub const RENAMEAT: i64 = 38;
    pub const SYNC_FILE_RANGE: i64 = 84;
    /// `x0`.
    pub const RESULT_REGISTER: usize = 0;
    /// How many words `user_pt_regs` has.
    pub const REGISTERS: usize = 34;
    /// `pc`, and the length of an instruction.
    pub const COUNTER_AND_STEP: (usize, u64) = (32, 4);
    pub const FIRST_ARGUMENT_REGISTER: usize = 0;
    /// `x2`.
    pub const THIRD_ARGUMENT_REGISTER: usize = 2;
    /// `NT_ARM_SYSTEM_CALL`, a set that holds the number alone.
    pub const NUMBER_SET_AND_REGISTER: (usize, usize) = (0x404, 0);
}

pub(crate) use native::{AUDIT_ARCHITECTURE, RENAMEAT, SYNC_FILE_RANGE};

/// Calls of the x32 interface have this bit in their number.
pub(crate) const X32_BIT: u32 = 0x4000_0000;

/// What the call that a tracee has just made returned: a negated `errno` if it failed.
pub(crate) fn result(tid: Tid) -> io::Result<i64> {
    let mut words = [0; native::RESULT_REGISTER + 1];
    sys::transfer_registers(tid, GENERAL_REGISTERS, &mut words, false)?;
    Ok(words[native::RESULT_REGISTER] as i64)
}

/// Whether the `result` of a thread that is being killed shows that its call never began. x86-64 has
/// `ENOSYS` there, but AArch64 still has the first argument. If the call did return that very number,
/// the recording differs from the directory, and gives no verdict.
pub(crate) fn never_began(result: i64, first_argument: u64) -> bool {
    native::RESULT_REGISTER == native::FIRST_ARGUMENT_REGISTER && result as u64 == first_argument
}

/// Makes the call that a tracee is about to make do nothing, and fail with `errno`. With 0 it
/// seems to succeed.
pub(crate) fn fail(tid: Tid, errno: i32) -> io::Result<()> {
    skip(tid, -i64::from(errno))
}

/// Makes the call that a tracee is about to make do nothing, and return `result`.
pub(crate) fn skip(tid: Tid, result: i64) -> io::Result<()> {
    let (GENERAL_REGISTERS, number) = native::NUMBER_SET_AND_REGISTER else {
        set_register(tid, native::NUMBER_SET_AND_REGISTER, -1)?;
        return set_register(tid, (GENERAL_REGISTERS, native::RESULT_REGISTER), result);
    };
    // The result's register comes before that one.
    let words = &mut [0; native::REGISTERS][..=number];
    sys::transfer_registers(tid, GENERAL_REGISTERS, words, false)?;
    (words[number], words[native::RESULT_REGISTER]) = (u64::MAX, result as u64);
    sys::transfer_registers(tid, GENERAL_REGISTERS, words, true)
}

/// Sets the third argument of a tracee's call, which for a write counts its bytes or buffers.
pub(crate) fn set_count(tid: Tid, count: u64) -> io::Result<()> {
    set_register(tid, (GENERAL_REGISTERS, native::THIRD_ARGUMENT_REGISTER), count as i64)
}

/// A call that was put off for another: the registers with which its thread makes it again.
pub(crate) struct Postponed([u64; native::REGISTERS]);

/// Has a tracee make the call `number` in place of the one that it is about to make.
pub(crate) fn postpone(tid: Tid, number: i64, argument: u64) -> io::Result<Postponed> {
    let mut words = [0; native::REGISTERS];
    sys::transfer_registers(tid, GENERAL_REGISTERS, &mut words, false)?;
    set_register(tid, native::NUMBER_SET_AND_REGISTER, number)?;
    set_register(tid, (GENERAL_REGISTERS, native::FIRST_ARGUMENT_REGISTER), argument as i64)?;
    let (counter, step) = native::COUNTER_AND_STEP;
    words[counter] -= step;
    // On x86-64 the register that gets the result is the one that names the call.
    if let (GENERAL_REGISTERS, number) = native::NUMBER_SET_AND_REGISTER {
        words[native::RESULT_REGISTER] = words[number];
    }
    Ok(Postponed(words))
}

impl Postponed {
    /// The other call has returned.
    pub fn restore(mut self, tid: Tid) -> io::Result<()> {
        sys::transfer_registers(tid, GENERAL_REGISTERS, &mut self.0, true)
    }
}

fn set_register(tid: Tid, (set, index): (usize, usize), value: i64) -> io::Result<()> {
    let mut words = vec![0; index + 1];
    sys::transfer_registers(tid, set, &mut words, false)?;
    words[index] = value as u64;
    sys::transfer_registers(tid, set, &mut words, true)
}
