//! An executable or a shared library that a traced thread has run.

use std::collections::HashMap;
use std::fmt;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use brownout_model::trace::Frame;
use framehop::{ExplicitModuleSectionInfo, MayAllocateDuringUnwind, Unwinder, UnwinderNative};
use object::read::elf::ElfFile64;
use object::{Endianness, Object, ObjectSection, ObjectSegment, ReadCache};

use super::symbols::Symbols;
use crate::tracee::Tracee;

/// Each holds a descriptor. Calls from any further modules get no frames.
const MAX_MODULES: usize = 200;

/// A mapped file, as `/proc/PID/maps` names it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct ModuleFile {
    pub path: String,
    pub inode: u64,
}

/// The modules of all the traced processes. One that could not be read is `None`.
#[derive(Default)]
pub(super) struct Modules(HashMap<ModuleFile, Option<Arc<Module>>>);

impl Modules {
    pub fn get(&mut self, tracee: Tracee, file: &ModuleFile) -> Option<Arc<Module>> {
        let number = self.0.len();
        if !self.0.contains_key(file) && number < MAX_MODULES {
            self.0.insert(file.clone(), Module::open(tracee, &file.path, number).map(Arc::new));
        }
        self.0.get(file)?.clone()
    }
}

pub(super) struct Module {
    pub number: usize,
    /// It takes the module's own addresses, so every process can share it.
    pub unwinder: UnwinderNative<Vec<u8>, MayAllocateDuringUnwind>,
    path: String,
    /// Kept open because the file may be gone by the time of the report, as after `go run`.
    file: File,
    /// Each segment's bytes in the file, and its address.
    segments: Vec<(Range<u64>, u64)>,
    symbols: Mutex<Option<Symbols>>,
}

impl Module {
    fn open(tracee: Tracee, path: &str, number: usize) -> Option<Self> {
        // Only through `exe` can a program that has been deleted still be read.
        let is_program = tracee.proc("exe").read_link().is_ok_and(|exe| exe == Path::new(path));
        let entry = if is_program { "exe".to_owned() } else { format!("root{path}") };
        let file = File::open(tracee.proc(&entry)).ok()?;
        let cache = ReadCache::new(&file);
        let elf = ElfFile64::<Endianness, _>::parse(&cache).ok()?;

        let section = |name| elf.section_by_name(name);
        // These are large, and to go through the cache would copy them twice.
        let bytes = |name| {
            let (offset, len) = section(name)?.file_range()?;
            let mut bytes = Vec::new();
            bytes.try_reserve_exact(len.min(file.metadata().ok()?.len()) as usize).ok()?;
            (&file).seek(SeekFrom::Start(offset)).ok()?;
            (&file).take(len).read_to_end(&mut bytes).ok().map(|_| bytes)
        };
        let addresses =
            |name| section(name).map(|s| s.address()..s.address().saturating_add(s.size()));
        let sections = ExplicitModuleSectionInfo {
            text_svma: addresses(".text"),
            got_svma: addresses(".got"),
            eh_frame_svma: addresses(".eh_frame"),
            eh_frame: bytes(".eh_frame"),
            eh_frame_hdr_svma: addresses(".eh_frame_hdr"),
            eh_frame_hdr: bytes(".eh_frame_hdr"),
            ..ExplicitModuleSectionInfo::default()
        };
        let mut unwinder = UnwinderNative::new();
        unwinder.add_module(framehop::Module::new(String::new(), 0..u32::MAX.into(), 0, sections));
        let segments = elf.segments().map(|segment| {
            let (offset, len) = segment.file_range();
            (offset..offset.saturating_add(len), segment.address())
        });
        let segments = segments.collect();
        let path = path.trim_end_matches(" (deleted)").to_owned();
        Some(Self { number, unwinder, path, file, segments, symbols: Mutex::default() })
    }

    /// The address of the byte at `offset` in the file.
    pub fn address_of(&self, offset: u64) -> Option<u64> {
        let (bytes, address) = self.segments.iter().find(|(bytes, _)| bytes.contains(&offset))?;
        address.checked_add(offset - bytes.start)
    }

    /// The function at `address`, after those that were inlined there.
    pub fn frames(&self, address: u64, wants_lines: fn(&str) -> bool) -> Vec<Frame> {
        let mut symbols = self.symbols.lock().unwrap_or_else(PoisonError::into_inner);
        let symbols = symbols.get_or_insert_with(|| {
            Symbols::load(&self.file, self.path.as_ref(), wants_lines(&self.path))
        });
        symbols.frames(&Frame { module: self.path.clone(), address, ..Frame::default() })
    }
}

impl fmt::Debug for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path)
    }
}
