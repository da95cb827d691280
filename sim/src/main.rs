//! The `brownout-sim` command.

use brownout_sim::{AllocationGuard, GuardedAllocator};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: GuardedAllocator<MiMalloc> = AllocationGuard::around(MiMalloc);

fn main() -> std::process::ExitCode {
    brownout_sim::cli::main()
}
