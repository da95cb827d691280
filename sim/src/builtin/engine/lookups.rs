//! A lookup in a store's files must find what the live engine has, or had when it closed.

use brownout::{Engine, Env, Reading, Timestamp};

use super::damage;
use super::entity::{EntitySpec, OwnedEntry};
use super::ops::builder;
use super::scratch::{DB, EngineRun};
use crate::{Error, Mismatch, Result};

const ENTITIES: usize = 4;

pub(super) struct Expected {
    at: Timestamp,
    readings: Vec<(String, Vec<Reading>)>,
}

/// Reads a few entities that have entries, and two that may have had some once.
pub(super) fn expect(engine: &Engine, at: Timestamp, run: &mut EngineRun) -> Expected {
    let index = engine.status().checkpoint.and_then(|id| engine.checkpoint_index_keys(id).ok());
    if index.is_some_and(|keys| !keys.is_empty()) {
        run.count("looked_up_with_an_index");
    }
    let all = OwnedEntry::all_of(engine);
    let present = all.iter().rev().step_by(all.len() / ENTITIES + 1).map(|it| it.entity.text());
    let read = |entity: String| {
        let readings = engine.read_named(&entity, at);
        (entity, readings)
    };
    Expected { at, readings: present.chain(["2".into(), "sku-1".into()]).map(read).collect() }
}

pub(super) fn beside(
    engine: &Engine,
    env: &Env,
    entity: &EntitySpec,
    run: &EngineRun,
) -> Result<()> {
    let (entity, at) = (entity.text(), env.now());
    let readings = engine.read_named(&entity, at);
    match check(&Expected { at, readings: vec![(entity, readings)] }, env, run) {
        // To a reader, damage to the last group is a write that is under way.
        Err(_) if damage::media_damage(run).iter().any(|hit| damage::is_in_a_log(&hit.path)) => {
            Ok(())
        }
        checked => checked,
    }
}

pub(super) fn check(expected: &Expected, env: &Env, run: &EngineRun) -> Result<()> {
    for (entity, readings) in &expected.readings {
        let found = builder(DB, env, &run.config).lookup(entity, expected.at)?.readings;
        if found != *readings {
            let message = format!("a lookup of entity {entity:?} is not what the engine had");
            return Err(Error::mismatch("INV-CR-2", message, Mismatch::between(readings, &found)));
        }
    }
    Ok(())
}
