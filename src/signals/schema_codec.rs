//! A schema as it is stored inside a catalog or a manifest.
//!
//! ```text
//! schema = count varint, signal*
//! signal = name blob, count varint, half-life in ns varint*, windows u8, velocity u8
//! ```
//!
//! Bits 0 to 3 of `windows` stand for 1 h, 24 h, 7 d and all time.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use super::{Schema, Signal, Window};
use crate::bytes::{DecodeError, Decoded, Put, Reader, ensure};

thread_local! {
    /// The schema that was decoded last, and its bytes. A catalog and all its manifests repeat them.
    static LATEST: RefCell<Option<(Vec<u8>, Arc<Schema>)>> = const { RefCell::new(None) };
}

fn bit(window: Window) -> u8 {
    1 << window as u8
}

impl Schema {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.signals().len() as u64);
        for signal in self.signals() {
            out.put_blob(signal.name.as_bytes());
            out.put_varint(signal.half_lives.len() as u64);
            for half_life in &signal.half_lives {
                out.put_varint(half_life.as_nanos() as u64);
            }
            out.push(signal.windows.iter().copied().map(bit).sum());
            out.push(signal.velocity.into());
        }
    }

    pub(crate) fn decode(reader: &mut Reader) -> Decoded<Arc<Self>> {
        let bytes = reader.rest();
        // A schema says where it ends, so bytes that start with one hold no other.
        let known = LATEST.try_with(|latest| {
            let latest = latest.borrow();
            let (known, schema) = latest.as_ref().filter(|(known, _)| bytes.starts_with(known))?;
            Some((known.len(), Arc::clone(schema)))
        });
        if let Ok(Some((len, schema))) = known {
            return reader.take(len).map(|_| schema);
        }
        let schema = Arc::new(Self::decode_anew(reader)?);
        let own_bytes = bytes[..bytes.len() - reader.rest().len()].to_vec();
        let _ = LATEST.try_with(|latest| latest.replace(Some((own_bytes, Arc::clone(&schema)))));
        Ok(schema)
    }

    fn decode_anew(reader: &mut Reader) -> Decoded<Self> {
        let mut schema = Self::default();
        reader.list(5, |reader| {
            let name = reader.text()?.to_owned();
            let half_lives = reader.list(1, |reader| reader.varint().map(Duration::from_nanos))?;
            let bits = reader.u8()?;
            ensure(bits < 16, "a signal has an unknown window")?;
            let windows = Window::ALL.iter().copied().filter(|&w| bits & bit(w) != 0).collect();
            let signal = Signal { name, half_lives, windows, velocity: reader.flag()? };
            schema.push(signal).map_err(|_| DecodeError::Malformed("its schema is not valid"))
        })?;
        Ok(schema)
    }
}
