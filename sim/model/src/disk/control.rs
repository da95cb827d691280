//! The disk as a test sees it: crashes, faults, the clock, and a way round the back.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::{Disk, FaultPlan, Machine, Trigger};
use crate::fault::{Aim, Damage, Fault, Hit, Injection};
use crate::image::{Loss, Node};
use crate::rng::SplitMix;
use crate::text::shown_from_root;
use crate::trace::{At, Event};

impl Disk {
    /// Cuts the power and starts again. The profile and the seed decide what is lost. Open files
    /// and locks die, while the disk itself goes on working.
    pub fn crash(&self) {
        let mut machine = self.machine();
        let seed = machine.rng.u64() as u32;
        let mut is_due =
            |fault| machine.plan.waiting.extract_if(.., |w| w.0.fault == fault).count() > 0;
        let (garble, tear) = (is_due(Fault::GarbledSector), is_due(Fault::TornSector));
        machine.restart(Some(&Loss::Random { seed, stale: true, garble, tear }));
    }

    /// Like [`crash`](Self::crash), but everything unsynced is lost.
    pub fn crash_losing_all(&self) {
        self.machine().restart(Some(&Loss::All));
    }

    /// Kills the process and starts another. Unsynced changes stay visible, and stay unsynced.
    pub fn kill(&self) {
        self.machine().restart(None);
    }

    /// Makes every call fail and change nothing, until [`crash`](Self::crash) or
    /// [`kill`](Self::kill). Drop a store in between, so that its destructor cannot write.
    pub fn halt(&self) {
        self.machine().halt(At::End);
    }

    /// Halts once `calls` more calls have changed the disk, in place of the next one.
    pub fn halt_after(&self, calls: u32) {
        let plan = &mut self.machine().plan;
        plan.crash = Some(Trigger::At(At::Call(plan.changes.wrapping_add(calls))));
    }

    /// Halts inside the next write that spans several 4,096-byte pages, once some of them are
    /// written. A fatal signal does that.
    pub fn halt_inside_write(&self) {
        let machine = &mut *self.machine();
        machine.plan.crash = Some(Trigger::LongWrite(machine.rng.u64() as u32));
    }

    /// Halts at the next crash point with this name.
    pub fn halt_at(&self, crash_point: &str) {
        self.machine().plan.crash = Some(Trigger::At(At::Point(crash_point.to_owned())));
    }

    /// Whether the disk has halted, and not yet been restarted.
    pub fn is_halted(&self) -> bool {
        self.machine().halted
    }

    /// Injects a fault once `skip` calls that it could hit have gone by. Clock jumps, bit flips and
    /// unreadable sectors happen at once; a garbled or torn sector may come with the next crash.
    ///
    /// ```
    /// # use brownout_model::{disk::Disk, fault::Fault, profile::Profile};
    /// let disk = Disk::new(Profile::Posix, 0);
    /// let log = disk.create("log")?;
    /// disk.sync_dir("/")?;
    /// log.write_all_at(b"record", 0)?;
    ///
    /// disk.inject(Fault::FailedSync, 0);
    /// assert_eq!(log.sync().unwrap_err().raw_os_error(), Some(5));
    /// log.sync()?; // The retry succeeds, and has saved nothing.
    /// disk.crash_losing_all();
    /// assert_ne!(disk.read("log")?, b"record");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn inject(&self, fault: Fault, skip: u32) {
        let machine = &mut *self.machine();
        let seed = machine.rng.u64() as u32;
        self.arm(machine, Injection { fault, skip, seed, aim: None });
    }

    /// Calls off the faults and the halt that have not yet come, and frees a full disk.
    pub fn clear_faults(&self) {
        self.machine().plan = FaultPlan::default();
    }

    #[doc(hidden)]
    pub fn arm(&self, machine: &mut Machine, mut injection: Injection) {
        injection.aim.take_if(|_| !injection.fault.can_be_aimed());
        match injection.fault {
            Fault::ClockForward | Fault::ClockBackward => {
                let mut rng = SplitMix(injection.seed.into());
                let bits = 8 + rng.below(24);
                let jump = Duration::from_millis(1 + rng.below(1 << bits));
                if injection.fault == Fault::ClockForward {
                    self.advance(jump);
                } else {
                    self.set_time(self.now() - jump);
                }
                let name = injection.fault.name();
                machine.record(|_| Event::Fault { name, detail: format!("by {jump:?}") });
            }
            Fault::BitFlip | Fault::UnreadableSector
                if injection.aim != Some(Aim::Read) && machine.damage(injection) => {}
            _ => return machine.plan.waiting.push((injection, 0)),
        }
        machine.plan.fired.push(injection);
    }

    /// Runs `body` out of reach of planned faults and crashes, which do not count its calls.
    pub fn undisturbed<T>(&self, body: impl FnOnce() -> T) -> T {
        struct Restore<'a>(&'a Disk, FaultPlan);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                std::mem::swap(&mut self.0.machine().plan, &mut self.1);
            }
        }
        let _restore = Restore(self, std::mem::take(&mut self.machine().plan));
        body()
    }

    /// The simulated time. It starts at 2026-01-01T00:00:00Z, and moves only when it is moved.
    pub fn now(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos(self.nanos())
    }

    pub(crate) fn nanos(&self) -> u64 {
        self.0.nanos.load(Relaxed)
    }

    /// Sets the clock. It stays between the years 1970 and 2554.
    pub fn set_time(&self, time: SystemTime) {
        let nanos = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        self.0.nanos.store(u64::try_from(nanos).unwrap_or(u64::MAX), Relaxed);
    }

    /// Moves the clock ahead.
    pub fn advance(&self, by: Duration) {
        let by = u64::try_from(by.as_nanos()).unwrap_or(u64::MAX);
        self.0.nanos.store(self.nanos().saturating_add(by), Relaxed);
    }

    /// How many I/O calls have been made.
    pub fn calls(&self) -> u64 {
        self.machine().calls
    }

    /// A digest of every call so far, with the bytes written and what each crash lost.
    pub fn digest(&self) -> u64 {
        self.machine().digest
    }

    /// Where injected media faults have hit, oldest first.
    pub fn damage(&self) -> Vec<Damage> {
        let machine = self.machine();
        let place = |&Hit { fault, ino, offset, len }: &Hit| Damage {
            fault,
            path: machine.image.path_of(ino),
            offset,
            len,
        };
        machine.hits.iter().map(place).collect()
    }

    /// Every file's path, from the root and with no leading slash, and its length. Like
    /// [`peek`](Self::peek), it is no I/O call: it meets no fault, and works while halted.
    pub fn files(&self) -> Vec<(PathBuf, u64)> {
        let image = &self.machine().image;
        let sized = image.walk().into_iter().filter_map(|(path, ino)| match image.node(ino) {
            Node::File(file) => Some((path, file.content().len())),
            _ => None,
        });
        sized.collect()
    }

    /// A file's bytes, without an I/O call.
    ///
    /// # Errors
    /// If `path` names no file.
    pub fn peek(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let image = &self.machine().image;
        let content = image.content(image.lookup(path.as_ref())?)?;
        Ok(content.slice(0, content.len()))
    }

    /// Flips one bit, on the medium and in the page cache, without an I/O call. The caller knows
    /// of it, so it is not listed by [`damage`](Self::damage).
    ///
    /// # Errors
    /// If `path` names no file, or `UnexpectedEof` if `offset` is not inside it.
    pub fn flip_bit(&self, path: impl AsRef<Path>, offset: u64, bit: u8) -> io::Result<()> {
        let machine = &mut *self.machine();
        let file = machine.image.file_mut(machine.image.lookup(path.as_ref())?)?;
        if offset >= file.content().len() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        file.flip(offset, bit);
        machine.absorb(offset << 3 | u64::from(bit % 8));
        machine.record(|_| Event::Fault {
            name: Fault::BitFlip.name(),
            detail: format!("{} at byte {offset}, by the subject", shown_from_root(path.as_ref())),
        });
        Ok(())
    }
}
