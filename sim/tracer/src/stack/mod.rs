//! The stack of a thread that is stopped at a call.
//!
//! Recording only collects return addresses, by framehop: from `.eh_frame` where a module has it,
//! and else from frame pointers, which Go keeps. `symbols` turns an address into a name and a line
//! when a failure asks for it. A stack that cannot be followed is cut short, and is never an error.

mod go;
mod module;
mod space;
mod symbols;

use std::collections::HashMap;
use std::sync::Arc;

use brownout_model::trace::{Frame, Stack};
use framehop::{CacheNative, FrameAddress, MayAllocateDuringUnwind, UnwindRegsNative, Unwinder};

use self::module::{Module, Modules};
use self::space::AddressSpace;
use crate::sys::{self, Tid};
use crate::tracee::Tracee;

/// Enough to get through a language's own I/O layers, and well into the program.
const MAX_FRAMES: usize = 32;
const GENERAL_REGISTERS: usize = 1;

/// Each frame's module, and its address there.
#[derive(Debug)]
struct ReturnAddresses(Vec<(Arc<Module>, u64)>);

impl Stack for ReturnAddresses {
    fn frames(&self, wants_lines: fn(&str) -> bool) -> Vec<Frame> {
        self.0.iter().flat_map(|(module, address)| module.frames(*address, wants_lines)).collect()
    }
}

/// Takes the stacks of one recording.
#[derive(Default)]
pub(crate) struct Stacks {
    modules: Modules,
    spaces: HashMap<Tid, AddressSpace>,
    rules: CacheNative<MayAllocateDuringUnwind>,
    /// By each frame's module number and address.
    seen: HashMap<Vec<(usize, u64)>, Arc<ReturnAddresses>>,
}

impl Stacks {
    /// The stack of `tid`, which must be stopped.
    pub fn capture(&mut self, tid: Tid) -> Option<Arc<dyn Stack>> {
        let (counter, mut registers) = registers(tid)?;
        let space = self.spaces.entry(tid).or_default();
        let mut memory = space::Memory::of(Tracee(tid));
        let mut read = |address| memory.word(address).ok_or(());
        let (mut frames, mut next) = (Vec::with_capacity(MAX_FRAMES), Some(counter));
        while let Some(address) = next.filter(|_| frames.len() < MAX_FRAMES)
            && let Some((module, address)) = space.locate(Tracee(tid), address, &mut self.modules)
            && let Some(frame) = match frames.is_empty() {
                true => Some(FrameAddress::from_instruction_pointer(address)),
                false => FrameAddress::from_return_address(address),
            }
        {
            let caller =
                module.unwinder.unwind_frame(frame, &mut registers, &mut self.rules, &mut read);
            next = caller.ok().flatten();
            // Each address is the one after the call, which may belong to the next line.
            frames.push((module, address.saturating_sub(1)));
        }
        let key = frames.iter().map(|(module, address)| (module.number, *address)).collect();
        Some(self.seen.entry(key).or_insert_with(|| Arc::new(ReturnAddresses(frames))).clone())
    }

    /// To be called when `tid` has ended, or has started another program.
    pub fn forget(&mut self, tid: Tid) {
        self.spaces.remove(&tid);
    }
}

/// The program counter, and the registers that unwinding starts from.
#[cfg(target_arch = "x86_64")]
fn registers(tid: Tid) -> Option<(u64, UnwindRegsNative)> {
    // In `user_regs_struct`.
    let (mut words, rbp, rip, rsp) = ([0; 20], 4, 16, 19);
    sys::transfer_registers(tid, GENERAL_REGISTERS, &mut words, false).ok()?;
    Some((words[rip], UnwindRegsNative::new(words[rip], words[rsp], words[rbp])))
}

/// The program counter, and the registers that unwinding starts from.
#[cfg(target_arch = "aarch64")]
fn registers(tid: Tid) -> Option<(u64, UnwindRegsNative)> {
    // In `user_pt_regs`.
    let (mut words, fp, lr, sp, pc) = ([0; 33], 29, 30, 31, 32);
    sys::transfer_registers(tid, GENERAL_REGISTERS, &mut words, false).ok()?;
    // Pointer authentication signs a return address in the bits above the 48th.
    let mask = framehop::aarch64::PtrAuthMask(u64::MAX >> 16);
    let registers = UnwindRegsNative::new_with_ptr_auth_mask(mask, words[lr], words[sp], words[fp]);
    Some((words[pc], registers))
}
