//! An open file.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::machine::crashed;
use super::{Disk, Machine};
use crate::fault::{Fault, Hit, Injection};
use crate::image::{Durability, Ino, SyncKind};
use crate::rng::SplitMix;
use crate::text::shown_from_root;
use crate::trace::{Call, CallKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Write,
    Append,
}

/// A file on a [`Disk`], with [`Read`], [`Write`], [`Seek`] and positional I/O.
///
/// After a crash every call fails and changes nothing. As with `std::fs::File`,
/// [`flush`](Write::flush) makes nothing durable: call [`sync`](Self::sync).
#[derive(Debug)]
pub struct File {
    disk: Disk,
    ino: Ino,
    life: u64,
    access: Access,
    position: AtomicU64,
}

impl File {
    pub(super) fn new(disk: Disk, ino: Ino, life: u64, access: Access) -> Self {
        Self { disk, ino, life, access, position: AtomicU64::new(0) }
    }

    /// `body` returns the bytes that it moved, or the size that it found or set. An `offset` of
    /// `None` is the end of the file.
    #[inline]
    fn call(
        &self,
        kind: CallKind,
        offset: Option<u64>,
        body: impl FnOnce(&mut Machine, u64, Option<Injection>) -> io::Result<u64>,
    ) -> io::Result<u64> {
        self.call_on(&mut self.disk.machine(), kind, offset, body)
    }

    #[inline]
    fn call_on(
        &self,
        machine: &mut Machine,
        kind: CallKind,
        offset: Option<u64>,
        body: impl FnOnce(&mut Machine, u64, Option<Injection>) -> io::Result<u64>,
    ) -> io::Result<u64> {
        let fault = machine.admit(kind, Some(self.life))?;
        let offset = match offset {
            Some(offset) => offset,
            None => machine.image.content(self.ino)?.len(),
        };
        let result = match fault.map(|injection| injection.fault) {
            Some(Fault::IoError) => Err(Fault::IoError.error()),
            _ if self.access == Access::Read
                && matches!(kind, CallKind::Write | CallKind::SetLen) =>
            {
                Err(ErrorKind::PermissionDenied.into())
            }
            _ => body(machine, offset, fault),
        };
        let len = *result.as_ref().unwrap_or(&0);
        machine.absorb(offset ^ u64::from(self.ino.0) << 44);
        machine.absorb(len);
        if machine.trace.is_some() {
            let call = Call::new(kind, shown_from_root(&machine.image.path_of(self.ino)));
            machine.record_call(Call { offset, len, ..call }, fault, result.as_ref().err());
        }
        result
    }

    /// Reads up to `buf.len()` bytes. Zero means the end of the file.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and EIO if the first byte is in an unreadable sector.
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        let read = self.call(CallKind::Read, Some(offset), |machine, _, fault| {
            if !machine.plan.waiting.is_empty() {
                machine.damage_ahead_of_read((
                    self.ino,
                    offset..offset.saturating_add(buf.len() as u64),
                ));
            }
            let file = machine.image.file(self.ino)?;
            let wanted = file.content().len().saturating_sub(offset).min(buf.len() as u64);
            let mut len = file.readable(offset, wanted);
            if len == 0 && wanted > 0 {
                return Err(Fault::UnreadableSector.error());
            }
            if let Some(short) = fault {
                len = shorten(len, short);
            }
            file.content().read(offset, &mut buf[..len as usize]);
            Ok(len)
        });
        read.map(|len| len as usize)
    }

    /// Writes a prefix of `buf`, and returns its length.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `FileTooLarge`. A disk that fills during the write may give
    /// a short count first.
    pub fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.write_from(buf, Some(offset)).map(|(len, _)| len)
    }

    /// Returns the length written and the offset after it.
    #[inline]
    fn write_from(&self, buf: &[u8], mut offset: Option<u64>) -> io::Result<(usize, u64)> {
        let mut start = 0;
        let machine = &mut *self.disk.machine();
        if let Some((ino, end)) = machine.short_write
            && (ino, machine.life) == (self.ino, self.life)
            && offset.or_else(|| machine.image.content(ino).ok().map(|it| it.len())) == Some(end)
            && !machine.halted
            && self.access != Access::Read
        {
            // The rest of the page joins the short write. This call then stores those bytes again.
            machine.image.complete_page(ino, end, buf);
            offset = Some(end);
        }
        let len = self.call_on(machine, CallKind::Write, offset, |machine, offset, fault| {
            let (data, durability) = match fault {
                None => {
                    let cut = machine.halt_inside(offset, buf.len() as u64);
                    (&buf[..cut.map_or(buf.len(), |len| len as usize)], Durability::Undecided)
                }
                Some(fault) => self.spoil(machine, fault, offset, buf)?,
            };
            start = offset;
            machine.absorb_bytes(data);
            machine.image.write_with(self.ino, offset, data, durability)?;
            machine.note_write((self.ino, offset..offset.saturating_add(data.len() as u64)));
            if machine.halted { Err(crashed()) } else { Ok(data.len() as u64) }
        })?;
        Ok((len as usize, start + len))
    }

    /// What a fault leaves of a write, and where that is headed.
    #[cold]
    fn spoil<'b>(
        &self,
        machine: &mut Machine,
        injection: Injection,
        offset: u64,
        buf: &'b [u8],
    ) -> io::Result<(&'b [u8], Durability)> {
        let (fault, ino, len) = (injection.fault, self.ino, buf.len() as u64);
        match fault {
            Fault::NoSpace => {
                let no_room = injection.seed.is_multiple_of(2) || len < 2;
                let room = if no_room { 0 } else { shorten(len, injection) };
                match machine.image.fitting(ino, offset, len, room)? {
                    0 => Err(fault.error()),
                    fits => Ok((&buf[..fits as usize], Durability::Undecided)),
                }
            }
            Fault::ShortWrite => {
                let short = shorten(len, injection);
                if short < len && !machine.image.platform.first_model {
                    machine.short_write = offset.checked_add(short).map(|end| (ino, end));
                }
                Ok((&buf[..short as usize], Durability::Undecided))
            }
            Fault::MisdirectedWrite => {
                let sector_bytes = machine.image.platform.tear_bytes();
                let sectors = machine.image.content(ino)?.len().div_ceil(sector_bytes);
                let astray = SplitMix(injection.seed.into()).below(sectors) * sector_bytes;
                let span = (offset % sector_bytes + len).next_multiple_of(sector_bytes);
                machine.hit(Hit { fault, ino, offset, len });
                machine.hit(Hit { fault, ino, offset: astray, len: span });
                Ok((buf, Durability::Misdirected(astray)))
            }
            _ => {
                machine.hit(Hit { fault, ino, offset, len });
                Ok((buf, Durability::Dropped))
            }
        }
    }

    /// Fills `buf`.
    ///
    /// # Errors
    /// As for [`read_at`](Self::read_at), and `UnexpectedEof` if the file ends first.
    pub fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        Cursor(self, offset).read_exact(buf)
    }

    /// Writes all of `buf`.
    ///
    /// # Errors
    /// As for [`write_at`](Self::write_at). A part of `buf` may have been written.
    pub fn write_all_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        Cursor(self, offset).write_all(buf)
    }

    /// The file's length in bytes.
    ///
    /// # Errors
    /// [As any call](Disk#errors).
    pub fn size(&self) -> io::Result<u64> {
        self.call(CallKind::Size, None, |_, end, _| Ok(end))
    }

    /// Truncates the file, or extends it with zeros that take no memory.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `FileTooLarge`.
    pub fn set_len(&self, len: u64) -> io::Result<()> {
        let set = |machine: &mut Machine, _, _| machine.image.set_len(self.ino, len).map(|()| len);
        self.call(CallKind::SetLen, Some(0), set).map(drop)
    }

    /// `fsync`. It makes the file's bytes and length durable. Under `posix` it does not do so for
    /// the file's name.
    ///
    /// # Errors
    /// [As any call](Disk#errors). After a failed sync the unsynced bytes stay readable, but never
    /// land unless they are written again. A second sync does not save them.
    pub fn sync(&self) -> io::Result<()> {
        self.sync_as(SyncKind::Full)
    }

    #[inline]
    fn sync_as(&self, kind: SyncKind) -> io::Result<()> {
        let synced = self.call(CallKind::Sync, Some(0), |machine, _, fault| {
            if fault.is_some() {
                machine.image.fail_sync(self.ino);
                return Err(Fault::FailedSync.error());
            }
            machine.image.sync(self.ino, kind);
            Ok(0)
        });
        synced.map(drop)
    }

    /// [`sync`](Self::sync), under its name in `std::fs::File`.
    ///
    /// # Errors
    /// As for [`sync`](Self::sync).
    pub fn sync_all(&self) -> io::Result<()> {
        self.sync()
    }

    /// `fdatasync`. It differs from [`sync`](Self::sync) under `ext4-ordered`, where it does not
    /// keep a rename or a link of the file.
    ///
    /// # Errors
    /// As for [`sync`](Self::sync).
    pub fn sync_data(&self) -> io::Result<()> {
        self.sync_as(SyncKind::Data)
    }
}

/// At least one byte, so that it is not taken for the end of the file.
fn shorten(len: u64, injection: Injection) -> u64 {
    if len < 2 { len } else { 1 + SplitMix(injection.seed.into()).below(len - 1) }
}

/// A position of its own in a file.
struct Cursor<'f>(&'f File, u64);

impl Read for Cursor<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buf, self.1).inspect(|&len| self.1 += len as u64)
    }
}

impl Write for Cursor<'_> {
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        self.0.write_at(buf, self.1).inspect(|&len| self.1 += len as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// As with `std::fs::File`, a shared reference reads, writes and seeks too.
macro_rules! stream {
    ($file:ty) => {
        impl Read for $file {
            fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
                let len = self.read_at(buf, self.position.load(Relaxed))?;
                self.position.fetch_add(len as u64, Relaxed);
                Ok(len)
            }

            fn read_to_end(&mut self, bytes: &mut Vec<u8>) -> io::Result<usize> {
                let rest = self.size()?.saturating_sub(self.position.load(Relaxed));
                let rest = usize::try_from(rest).map_err(|_| ErrorKind::FileTooLarge)?;
                let start = bytes.len();
                bytes.try_reserve_exact(rest)?;
                bytes.resize(start + rest, 0);
                let read = self.read_exact(&mut bytes[start..]);
                read.map(|()| rest).inspect_err(|_| bytes.truncate(start))
            }
        }

        impl Write for $file {
            fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
                let offset = (self.access != Access::Append).then(|| self.position.load(Relaxed));
                let (len, end) = self.write_from(buf, offset)?;
                self.position.store(end, Relaxed);
                Ok(len)
            }

            fn flush(&mut self) -> io::Result<()> {
                Ok(())
            }
        }

        impl Seek for $file {
            fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
                let position = match to {
                    SeekFrom::Start(offset) => Some(offset),
                    SeekFrom::Current(by) => self.position.load(Relaxed).checked_add_signed(by),
                    SeekFrom::End(by) => self.size()?.checked_add_signed(by),
                };
                let position = position.ok_or(ErrorKind::InvalidInput)?;
                self.position.store(position, Relaxed);
                Ok(position)
            }
        }
    };
}

stream!(File);
stream!(&File);
