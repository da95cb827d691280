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

/// Makes the call that a tracee is about to make do nothing, and fail with `errno`. With 0 it
/// seems to succeed.
pub(crate) fn fail(tid: Tid, errno: i32) -> io::Result<()> {
    set_register(tid, native::NUMBER_SET_AND_REGISTER, -1)?;
    set_register(tid, (GENERAL_REGISTERS, native::RESULT_REGISTER), -i64::from(errno))
}

/// Sets the third argument of a tracee's call, which for a write counts its bytes or buffers.
pub(crate) fn set_count(tid: Tid, count: u64) -> io::Result<()> {
    set_register(tid, (GENERAL_REGISTERS, native::THIRD_ARGUMENT_REGISTER), count as i64)
}

fn set_register(tid: Tid, (set, index): (usize, usize), value: i64) -> io::Result<()> {
    let mut words = vec![0; index + 1];
    sys::transfer_registers(tid, set, &mut words, false)?;
    words[index] = value as u64;
    sys::transfer_registers(tid, set, &mut words, true)
}
