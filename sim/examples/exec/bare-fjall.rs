//! fjall with none of brownout's guards. Usage: `bare-fjall MODE`.
//!
//! `create` and `create-with-blobs` make an empty database. `write` inserts two keys, and prints a
//! line once each is persisted; `flush` then also moves them from the journal into a table. `check`
//! exits with 4 if the database does not open or holds a wrong value, and with 3 if it lacks an
//! acknowledged key.

use std::process::ExitCode;
use std::{env, fs};

use fjall::{Database, KeyspaceCreateOptions, KvSeparationOptions, PersistMode};

fn run(mode: &str) -> Result<u8, Box<dyn std::error::Error>> {
    let database = Database::builder(env::var("BROWNOUT_DIR")?).open()?;
    let blobs = (mode == "create-with-blobs").then(KvSeparationOptions::default);
    let options = KeyspaceCreateOptions::default().with_kv_separation(blobs);
    let keyspace = database.keyspace("items", || options)?;
    for key in [b'a', b'b'] {
        // Long enough to have a whole sector inside it, and to go into a blob file.
        let value = [key; 1100];
        if mode == "write" || mode == "flush" {
            keyspace.insert([key], value)?;
            database.persist(PersistMode::SyncAll)?;
            println!("{}", char::from(key));
        } else if mode == "check" {
            match keyspace.get([key])? {
                Some(found) if *found != value => return Err("wrong value".into()),
                None if fs::read(env::var("BROWNOUT_STDOUT")?)?.contains(&key) => return Ok(3),
                _ => {}
            }
        }
    }
    if mode == "flush" {
        keyspace.rotate_memtable_and_wait()?;
    }
    Ok(0)
}

fn main() -> ExitCode {
    ExitCode::from(run(&env::args().nth(1).unwrap_or_default()).unwrap_or_else(|error| {
        eprintln!("{error}");
        4
    }))
}
