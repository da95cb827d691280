//! The disk model alone, under the file calls that a small store makes.
//!
//! A cycle starts with no files and has three lives. A life reads the log and the checkpoint, appends
//! 32 records of 64 bytes with a data sync every fourth, writes a 2 KiB checkpoint (temporary file,
//! sync, rename, directory sync) and crashes. The syncs follow the first record, the fifth and so on,
//! which leaves three unsynced records for each crash to tear.
//!
//! One generic function drives every contender, and compares what each life reads with what was
//! synced. Both simulators have torn writes on, in sectors of 512 bytes, and must be seen to lose
//! unsynced records. tmpfs and the vectors cannot crash, so they only close their files; the vectors
//! are the floor that no model can pass. The four take turns.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, ensure};
use brownout_sim::disk::{Disk, Profile, SECTOR_BYTES};
use turmoil_fs::shim::std::fs as turmoil;

use crate::context::Context;
use crate::measure::{medians, rate};
use crate::table::{Figure, Line, Target};
use crate::workload::scramble;

const LIVES: usize = 3;
const RECORDS: usize = 32;
const RECORD_BYTES: usize = 64;
const CHECKPOINT_BYTES: usize = 2048;

/// An index into the names that a contender has for the files.
type Name = usize;
const LOG: Name = 0;
const CHECKPOINT: Name = 1;
const TEMPORARY: Name = 2;
const PATHS: [&str; 3] = ["/log", "/checkpoint", "/checkpoint.tmp"];

pub fn run(context: &Context) -> Result<Vec<Line>> {
    let bytes = (0..LIVES * RECORDS * RECORD_BYTES).map(|at| scramble(at as u64) as u8);
    let content: Vec<u8> = bytes.collect();
    let dir = context.tmpfs_dir()?;
    let paths = PATHS.map(|path| dir.path().join(&path[1..]));
    let (mut seed, mut torn_lives) = (0, [0; 4]);
    let figures = medians(context.rounds(), |contender| {
        rate(context.turn(), || {
            seed += 1;
            torn_lives[contender] += match contender {
                0 => cycle(Disk::new(Profile::Posix, seed), &content)?,
                1 => {
                    let fs = turmoil_fs::Fs::builder().seed(seed).block_size(SECTOR_BYTES).build();
                    let _entered = fs.enter();
                    cycle(&fs, &content)?
                }
                2 => {
                    let torn = cycle(Real { dir: dir.path(), paths: &paths }, &content)?;
                    paths[..TEMPORARY].iter().try_for_each(std::fs::remove_file)?;
                    torn
                }
                _ => cycle(<[Vec<u8>; 3]>::default(), &content)?,
            };
            Ok(())
        })
    })?;
    ensure!(
        torn_lives.map(|lives| lives > 0) == [true, true, false, false],
        "the simulators, and only they, should lose records; the losses were {torn_lives:?}"
    );

    let [ours, turmoil, tmpfs, vectors] = figures.map(|rate| Figure::Rate(rate, "cycles"));
    let line = Line::new("File cycle, torn writes on", ours);
    Ok(vec![
        line.clone().beside("turmoil-fs 0.1.0", turmoil).target(Target::Speedup(8.0)),
        line.clone().beside("tmpfs", tmpfs),
        line.beside("plain vectors", vectors),
    ])
}

/// Runs one cycle, and returns how many lives found unsynced records lost.
fn cycle(mut files: impl Files, content: &[u8]) -> Result<u64> {
    let (mut synced, mut written, mut checkpoint, mut torn_lives) = (0, 0, &[][..], 0);
    for next_checkpoint in content.chunks(CHECKPOINT_BYTES).take(LIVES) {
        let found = or_empty(files.read(LOG))?;
        ensure!(found.starts_with(&content[..synced]), "synced records were lost");
        ensure!(or_empty(files.read(CHECKPOINT))? == checkpoint, "a synced checkpoint was lost");
        torn_lives += u64::from(found != content[..written]);

        // Every contender resumes at the last sync, so that all write the same bytes.
        let log = files.open(LOG)?;
        written = synced;
        for record in 0..RECORDS {
            files.write(&log, &content[written..][..RECORD_BYTES], written)?;
            written += RECORD_BYTES;
            if record % 4 == 0 {
                files.sync(&log)?;
                synced = written;
            }
        }

        checkpoint = next_checkpoint;
        let temporary = files.open(TEMPORARY)?;
        files.write(&temporary, checkpoint, 0)?;
        files.sync(&temporary)?;
        drop((log, temporary));
        files.rename_and_sync_dir(TEMPORARY, CHECKPOINT)?;
        files.crash();
    }
    Ok(torn_lives)
}

fn or_empty(read: io::Result<Vec<u8>>) -> io::Result<Vec<u8>> {
    match read {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        other => other,
    }
}

trait Files {
    type File;
    fn read(&self, name: Name) -> io::Result<Vec<u8>>;
    /// Opens a file for writing, and creates it if it is missing.
    fn open(&self, name: Name) -> io::Result<Self::File>;
    fn write(&mut self, file: &Self::File, bytes: &[u8], offset: usize) -> io::Result<()>;
    fn sync(&self, file: &Self::File) -> io::Result<()>;
    fn rename_and_sync_dir(&mut self, from: Name, to: Name) -> io::Result<()>;
    fn crash(&self) {}
}

/// `write` and `sync`, for a file that has the methods of the standard library's.
macro_rules! standard_file {
    ($file:ty) => {
        type File = $file;

        fn write(&mut self, file: &$file, bytes: &[u8], offset: usize) -> io::Result<()> {
            file.write_all_at(bytes, offset as u64)
        }

        fn sync(&self, file: &$file) -> io::Result<()> {
            file.sync_data()
        }
    };
}

impl Files for Disk {
    standard_file!(brownout_sim::File);

    fn read(&self, name: Name) -> io::Result<Vec<u8>> {
        Disk::read(self, PATHS[name])
    }

    fn open(&self, name: Name) -> io::Result<Self::File> {
        self.open_or_create(PATHS[name])
    }

    fn rename_and_sync_dir(&mut self, from: Name, to: Name) -> io::Result<()> {
        self.rename(PATHS[from], PATHS[to])?;
        self.sync_dir("/")
    }

    fn crash(&self) {
        Disk::crash(self);
    }
}

impl Files for &turmoil_fs::Fs {
    standard_file!(turmoil::File);

    fn read(&self, name: Name) -> io::Result<Vec<u8>> {
        turmoil::read(PATHS[name])
    }

    fn open(&self, name: Name) -> io::Result<Self::File> {
        turmoil::OpenOptions::new().write(true).create(true).open(PATHS[name])
    }

    fn rename_and_sync_dir(&mut self, from: Name, to: Name) -> io::Result<()> {
        turmoil::rename(PATHS[from], PATHS[to])?;
        turmoil::sync_dir("/")
    }

    fn crash(&self) {
        turmoil_fs::Fs::crash(self);
    }
}

struct Real<'a> {
    dir: &'a Path,
    paths: &'a [std::path::PathBuf; 3],
}

impl Files for Real<'_> {
    standard_file!(std::fs::File);

    fn read(&self, name: Name) -> io::Result<Vec<u8>> {
        std::fs::read(&self.paths[name])
    }

    fn open(&self, name: Name) -> io::Result<Self::File> {
        std::fs::File::options().write(true).create(true).truncate(false).open(&self.paths[name])
    }

    fn rename_and_sync_dir(&mut self, from: Name, to: Name) -> io::Result<()> {
        std::fs::rename(&self.paths[from], &self.paths[to])?;
        std::fs::File::open(self.dir)?.sync_all()
    }
}

impl Files for [Vec<u8>; 3] {
    type File = Name;

    fn read(&self, name: Name) -> io::Result<Vec<u8>> {
        Ok(std::hint::black_box(self[name].clone()))
    }

    fn open(&self, name: Name) -> io::Result<Name> {
        Ok(name)
    }

    fn write(&mut self, &name: &Name, bytes: &[u8], offset: usize) -> io::Result<()> {
        self[name].truncate(offset);
        self[name].extend_from_slice(bytes);
        Ok(())
    }

    fn sync(&self, _: &Name) -> io::Result<()> {
        Ok(())
    }

    fn rename_and_sync_dir(&mut self, from: Name, to: Name) -> io::Result<()> {
        self[to] = std::mem::take(&mut self[from]);
        Ok(())
    }
}
