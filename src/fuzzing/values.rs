//! Valid values from a fuzzer's bytes. Few bytes buy a value at the edge of its range.

use std::time::Duration;

use arbitrary::{Result, Unstructured};

use crate::signals::{Buckets, Entity, Entry, HOUR_SLOTS, Key, MINUTE_SLOTS, NameList};
use crate::wal::{Group, Position};
use crate::{EntityId, Schema, Sequence, Signal, SignalTypeId, Window};

/// A small number, one near a power of two, or any other.
pub fn number(u: &mut Unstructured) -> Result<u64> {
    Ok(match u.arbitrary::<u8>()? {
        small @ ..128 => small.into(),
        power @ ..=192 => {
            let power = 1u64.checked_shl(u32::from(power) - 128).unwrap_or(0);
            power.wrapping_sub(u.int_in_range(0..=2)?)
        }
        _ => u.arbitrary()?,
    })
}

/// Up to `most` items.
pub fn list<'a, T>(
    u: &mut Unstructured<'a>,
    most: usize,
    mut item: impl FnMut(&mut Unstructured<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    (0..u.int_in_range(0..=most)?).map(|_| item(u)).collect()
}

/// A few bytes, or a run of one byte that can span sectors.
pub fn blob(u: &mut Unstructured) -> Result<Vec<u8>> {
    match u.arbitrary::<u8>()? {
        ..192 => list(u, 12, Unstructured::arbitrary),
        _ => Ok(vec![u.arbitrary()?; u.int_in_range(0..=1500)?]),
    }
}

/// A finite number.
pub fn weight(u: &mut Unstructured) -> Result<f64> {
    let any = if u.arbitrary()? { u.arbitrary()? } else { f64::NAN };
    Ok(if any.is_finite() { any } else { *u.choose(&[1.0, 0.0, -0.0, -2.5, f64::MAX, 5e-324])? })
}

/// A schema of one to four signals.
pub fn schema(u: &mut Unstructured) -> Result<Schema> {
    let mut schema = Schema::builder();
    for name in &["view", "é", "a.b:c-d_0", &"x".repeat(64)][..u.int_in_range(1..=4)?] {
        let half_lives = list(u, 3, |u| Ok(Duration::from_nanos(number(u)?.max(1))))?;
        let windows = list(u, 4, |u| u.choose(Window::ALL).copied())?;
        let velocity = windows.iter().any(|window| window.length().is_some()) && u.arbitrary()?;
        let signal = Signal::new(*name).with_half_lives(half_lives).with_windows(windows);
        schema = schema.signal(signal.with_velocity(velocity));
    }
    Ok(schema.build().expect("the schema keeps to the builder's rules"))
}

pub(super) fn text(u: &mut Unstructured) -> Result<String> {
    Ok(String::from_utf8_lossy(&blob(u)?).into_owned())
}

pub(super) fn optional<'a, T>(
    u: &mut Unstructured<'a>,
    item: impl FnMut(&mut Unstructured<'a>) -> Result<T>,
) -> Result<Option<T>> {
    Ok(list(u, 1, item)?.pop())
}

pub(super) fn hash(u: &mut Unstructured) -> Result<[u8; 32]> {
    Ok([u.arbitrary()?; 32])
}

/// A number with room to count on from it.
pub(super) fn counter(u: &mut Unstructured) -> Result<u64> {
    Ok(number(u)?.min((1 << 62) - 1))
}

pub(super) fn position(u: &mut Unstructured) -> Result<Position> {
    Ok(Position { group: Group(counter(u)?), sequence: Sequence::new(counter(u)?) })
}

pub(super) fn key(u: &mut Unstructured) -> Result<Key> {
    let signal = (number(u)? % Schema::MAX_SIGNALS as u64) as u16;
    Ok(Key::new(EntityId::new(number(u)?.max(1)), SignalTypeId::new(signal)))
}

/// A key, for an id or for a name that is added to `names`.
pub(super) fn any_key(u: &mut Unstructured, names: &mut NameList) -> Result<Key> {
    let key = key(u)?;
    let name = optional(u, text)?;
    let entity = name.as_deref().map(Entity::from_text).filter(|it| it.validate().is_ok());
    Ok(entity.map_or(key, |entity| names.key(entity, key.signal)))
}

pub(super) fn entry(u: &mut Unstructured) -> Result<Entry> {
    let (key, last_nanos) = (key(u)?, number(u)?);
    let scores = [weight(u)?, weight(u)?, weight(u)?];
    let (mut events, mut buckets) = (1, Buckets::from_slots(1, 1, Vec::new()));
    if u.arbitrary()? {
        (events, buckets) = (number(u)?, Buckets::default());
        for _ in 0..u.int_in_range(0..=4)? {
            buckets.add_minute(u.int_in_range(0..=MINUTE_SLOTS)?, number(u)? as u32);
            buckets.add_hour(u.int_in_range(0..=HOUR_SLOTS)?, number(u)? as u32);
        }
    }
    Ok(Entry { key, last_nanos, scores, events, buckets })
}
