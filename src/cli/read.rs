//! `get` and `top`.

use brownout::{Engine, EntityId, Env, Reading, Signal, Timestamp, Window};
use serde_json::{Map, Value, json};

use crate::failure::Result;
use crate::output;

const DEFAULT_LIMIT: usize = 10;

pub fn get(engine: &Engine, entity: EntityId, at: Option<Timestamp>, as_json: bool) -> Result {
    let readings = engine.read_entity(entity, at.unwrap_or_else(|| Env::real().now()));
    warn_of_later_events(&readings, at);
    if as_json {
        let signals =
            readings.iter().map(|reading| (reading.signal.clone(), fields(reading).into()));
        return output::json(&json!({"entity": entity.get(), "signals": Map::from_iter(signals)}));
    }
    if readings.is_empty() {
        return output::line(format_args!("Entity {entity} has no events."));
    }
    show(engine, "signal", &readings, |reading| reading.signal.clone(), at)
}

pub fn top(
    engine: &Engine,
    signal: &str,
    limit: Option<usize>,
    at: Option<Timestamp>,
    as_json: bool,
) -> Result {
    let time = at.unwrap_or_else(|| Env::real().now());
    let readings = engine.top(signal, limit.unwrap_or(DEFAULT_LIMIT), time)?;
    warn_of_later_events(&readings, at);
    if as_json {
        let row = |reading: &Reading| {
            let entity = ("entity".to_owned(), reading.entity.get().into());
            Value::Object([entity].into_iter().chain(fields(reading)).collect())
        };
        return output::json(&readings.iter().map(row).collect());
    }
    show(engine, "entity", &readings, |reading| reading.entity.to_string(), at)
}

fn warn_of_later_events(readings: &[Reading], at: Option<Timestamp>) {
    let latest = readings.iter().map(|reading| reading.last_update).max();
    if let Some((at, latest)) = at.zip(latest).filter(|(at, latest)| at < latest) {
        output::warning(format_args!(
            "events up to {latest} count too: a store keeps no history from which to read {at}"
        ));
    }
}

fn fields(reading: &Reading) -> Map<String, Value> {
    fn by_window<T: Copy + Into<Value>>(values: &[(Window, T)]) -> Value {
        values.iter().map(|&(window, value)| (window.name(), value)).collect()
    }
    let mut fields = Map::new();
    fields.insert("scores".to_owned(), reading.scores.clone().into());
    fields.insert("counts".to_owned(), by_window(&reading.counts));
    if !reading.velocities.is_empty() {
        fields.insert("velocities".to_owned(), by_window(&reading.velocities));
    }
    fields
}

/// Prints a table, with fresh headings wherever a signal has other columns than the one before.
fn show(
    engine: &Engine,
    heading: &str,
    readings: &[Reading],
    label: fn(&Reading) -> String,
    at: Option<Timestamp>,
) -> Result {
    let schema = engine.schema();
    let (mut rows, mut latest_headings) = (Vec::new(), Vec::new());
    for reading in readings {
        let half_lives = schema
            .id(&reading.signal)
            .and_then(|id| schema.signal(id))
            .map_or(&[][..], Signal::half_lives);
        let scores = half_lives
            .iter()
            .zip(&reading.scores)
            .map(|(half_life, &score)| (format!("score {}", span(*half_life)), rounded(score)));
        let counts = reading
            .counts
            .iter()
            .map(|(window, count)| (format!("count {}", window.name()), count.to_string()));
        let velocities = reading
            .velocities
            .iter()
            .map(|&(window, rate)| (format!("per s {}", window.name()), rounded(rate)));
        let first = [(heading.to_owned(), label(reading))].into_iter();
        let (headings, cells): (Vec<_>, Vec<_>) =
            first.chain(scores).chain(counts).chain(velocities).unzip();
        if headings != latest_headings {
            rows.push(headings.clone());
            latest_headings = headings;
        }
        rows.push(cells);
    }
    output::table(rows)?;
    let has_decayed = |reading: &Reading| reading.scores.first() == Some(&0.0);
    if let Some(latest) = readings.iter().map(|reading| reading.last_update).max()
        && at.is_none()
        && readings.iter().all(has_decayed)
    {
        output::remark(format_args!(
            "Scores decay to the present. For those at the latest of these events, give --at {latest}"
        ));
    }
    Ok(())
}

/// A half-life as a schema file would give it: `90s`, `24h`, `7d`.
fn span(duration: std::time::Duration) -> String {
    match duration.as_secs() {
        _ if duration.subsec_nanos() > 0 => format!("{duration:?}"),
        seconds if seconds > 86_400 && seconds.is_multiple_of(86_400) => {
            format!("{}d", seconds / 86_400)
        }
        seconds if seconds.is_multiple_of(3600) => format!("{}h", seconds / 3600),
        seconds if seconds.is_multiple_of(60) => format!("{}m", seconds / 60),
        seconds => format!("{seconds}s"),
    }
}

fn rounded(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        0.001..1e9 => format!("{value:.4}"),
        _ => format!("{value:.2e}"),
    }
}
