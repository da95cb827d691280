//! `status`.

use std::path::Path;

use brownout::{Engine, Signal};
use serde_json::{Value, json};

use crate::failure::Result;
use crate::{feed, output, store};

pub fn run(db: &Path, as_json: bool) -> Result {
    if !store::is_feed(db) {
        return ledger(&store::read(db)?, as_json);
    }
    let store = feed::read(db)?;
    let summary = store.summary()?;
    let fields = json!({
        "kind": "feed",
        "backend": store.backend().name(),
        "entries": summary.keys,
        "cursor": summary.cursor,
        "state_digest": output::hex(&summary.digest),
    });
    show(&fields, as_json)
}

pub fn ledger(engine: &Engine, as_json: bool) -> Result {
    let (status, schema) = (engine.status(), engine.schema());
    let fields = json!({
        "kind": "ledger",
        "backend": status.backend.name(),
        "signals": schema.signals().iter().map(Signal::name).collect::<Vec<_>>(),
        "events": status.events,
        "entries": status.entries,
        "wal_sequence": status.wal_sequence.get(),
        "checkpoints": engine.checkpoints().len(),
        "retention": status.retention,
        "state_digest": engine.state_digest().to_string(),
    });
    show(&fields, as_json)
}

fn show(fields: &Value, as_json: bool) -> Result {
    fn plain(value: &Value) -> String {
        match value {
            Value::String(text) => text.clone(),
            Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(", "),
            other => other.to_string(),
        }
    }
    if as_json {
        return output::json(fields);
    }
    output::table(
        fields.as_object().into_iter().flatten().map(|(name, value)| [name.clone(), plain(value)]),
    )
}
