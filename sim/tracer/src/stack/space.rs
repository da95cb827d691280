//! A stopped thread's memory: which file each address of code comes from, and the words on its stack.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use super::module::{Module, ModuleFile, Modules};
use crate::tracee::Tracee;

/// A stack is read up to the end of a page, and at least this much at once.
const WINDOW_BYTES: u64 = 1024;
const PAGE_BYTES: u64 = 4096;
/// Most processes' `maps` have fewer.
const MAPS_BYTES: usize = 16 << 10;

/// A range of executable memory. Code that was compiled at run time has no file.
struct Mapping {
    addresses: Range<u64>,
    offset: u64,
    file: Option<ModuleFile>,
    /// Once it has been looked up.
    module: Option<Arc<Module>>,
}

impl Mapping {
    /// A line of `maps` reads `start-end perms offset major:minor inode path`.
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.splitn(6, ' ');
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let (start, end) = fields.next()?.split_once('-')?;
        fields.next().filter(|permissions| permissions.contains('x'))?;
        let (offset, inode) = (hex(fields.next()?)?, fields.nth(1)?.parse().ok()?);
        let path = fields.next().map(str::trim_start).filter(|path| path.starts_with('/'));
        let file = path.map(|path| ModuleFile { path: path.to_owned(), inode });
        Some(Self { addresses: hex(start)?..hex(end)?, offset, file, module: None })
    }
}

/// The executable mappings of one thread. They are read again when an address lies in none of them.
#[derive(Default)]
pub(super) struct AddressSpace {
    mappings: Vec<Mapping>,
    /// Addresses that were in none even then.
    strays: HashSet<u64>,
}

impl AddressSpace {
    /// The module that holds the code at `address`, and the address that its symbols give that code.
    pub fn locate(
        &mut self,
        tracee: Tracee,
        address: u64,
        modules: &mut Modules,
    ) -> Option<(Arc<Module>, u64)> {
        if self.mapping(address).is_none() && !self.strays.contains(&address) {
            // The file has no size to go by, and each short read starts the kernel's walk again.
            let mut maps = Vec::with_capacity(MAPS_BYTES);
            File::open(tracee.proc("maps")).ok()?.read_to_end(&mut maps).ok()?;
            self.mappings =
                String::from_utf8_lossy(&maps).lines().filter_map(Mapping::parse).collect();
            if self.mapping(address).is_none() {
                self.strays.insert(address);
            }
        }
        let mapping = self.mapping(address)?;
        if mapping.module.is_none() {
            mapping.module = modules.get(tracee, mapping.file.as_ref()?);
        }
        let module = mapping.module.clone()?;
        let address = module.address_of(address - mapping.addresses.start + mapping.offset)?;
        Some((module, address))
    }

    fn mapping(&mut self, address: u64) -> Option<&mut Mapping> {
        let at = self.mappings.partition_point(|mapping| mapping.addresses.end <= address);
        self.mappings.get_mut(at).filter(|mapping| mapping.addresses.contains(&address))
    }
}

/// Reads a stack a window at a time. It is good for one stop.
pub(super) struct Memory {
    tracee: Tracee,
    start: u64,
    window: Vec<u8>,
}

impl Memory {
    pub fn of(tracee: Tracee) -> Self {
        Self { tracee, start: 0, window: Vec::new() }
    }

    pub fn word(&mut self, address: u64) -> Option<u64> {
        self.held(address).or_else(|| {
            // A saved frame pointer lies just below the return address that is asked for first.
            self.start = address - address % 256;
            let end = address.checked_add(WINDOW_BYTES)?.checked_next_multiple_of(PAGE_BYTES)?;
            self.window.resize((end - self.start) as usize, 0);
            let read = self.tracee.read(self.start, &mut self.window).unwrap_or(0);
            self.window.truncate(read);
            self.held(address)
        })
    }

    fn held(&self, address: u64) -> Option<u64> {
        let bytes = self.window.get(usize::try_from(address.checked_sub(self.start)?).ok()?..)?;
        bytes.first_chunk().copied().map(u64::from_ne_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_executable_mappings_count_and_a_path_may_hold_spaces() {
        let code = Mapping::parse("1000-3000 r-xp 00002000 08:01 77      /opt/my app").unwrap();
        assert_eq!((code.addresses, code.offset), (0x1000..0x3000, 0x2000));
        assert_eq!(code.file, Some(ModuleFile { path: "/opt/my app".to_owned(), inode: 77 }));
        assert!(Mapping::parse("1000-3000 rw-p 00002000 08:01 77      /opt/app").is_none());
        assert_eq!(Mapping::parse("1000-3000 rwxp 00000000 00:00 0 ").unwrap().file, None);
    }
}
