//! The store equals the bucket after the follower or the server has been killed.

use std::ops::ControlFlow;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use brownout::Backend;
use brownout::feed::nats::NatsSource;
use brownout::feed::{Progress, SnapshotStore};
use tempfile::tempdir;

use crate::catch_up;
use crate::server::{BUCKET, Server, wait_until};

const BACKENDS: &[Backend] = &[
    Backend::Log,
    #[cfg(feature = "fjall")]
    Backend::Fjall,
];

#[test]
fn a_server_restarted_while_the_follower_is_busy_is_followed_again() {
    let Some(mut server) = Server::start(1) else { return };
    server.update(0..6000, 100_000);
    let mut store = SnapshotStore::in_memory();
    let mut source = NatsSource::connect(&server.url(), BUCKET).unwrap();
    let (began, mut restarts) = (Instant::now(), 0);
    let observe = |progress: &Progress| {
        // First between two pages of the backlog, and then while it waits for news.
        if (restarts == 0 && progress.position > 0) || (restarts == 1 && progress.caught_up) {
            assert_eq!(progress.caught_up, restarts == 1);
            server.kill();
            server.launch(&[]);
            restarts += 1;
            server.update(restarts * 10_000..restarts * 10_000 + 100, 100_000);
        } else if restarts == 2 && progress.caught_up {
            return ControlFlow::Break(());
        }
        assert!(began.elapsed() < Duration::from_secs(180), "the follower hangs");
        ControlFlow::Continue(())
    };
    assert_eq!(source.follow(&mut store, observe).unwrap().resyncs, 0);
    server.assert_mirrored_by(&store);
}

#[test]
fn a_killed_follower_resumes() {
    kill_the_follower(4, 2000);
}

#[test]
#[ignore = "takes a few minutes"]
fn a_follower_killed_50_times_during_100_000_updates_equals_the_bucket() {
    kill_the_follower(50, 100_000);
}

/// The follower is this same test in a child process, which the environment tells apart.
fn kill_the_follower(kills: u64, updates: u64) {
    if let (Ok(url), Some(db)) = (env::var("FOLLOW_URL"), env::var_os("FOLLOW_DB")) {
        return follow_for_ever(&url, db.as_ref());
    }
    for &backend in BACKENDS {
        let Some(server) = Server::start(1) else { return };
        let dir = tempdir().unwrap();
        let db = dir.path().join("db");
        let open = || SnapshotStore::builder().backend(backend).open(&db).unwrap();
        let mut cursor = open().cursor();
        for life in 0..kills {
            let started = db.with_extension("started");
            let mut command = Command::new(env::current_exe().unwrap());
            command.args(["--exact", "--include-ignored", thread::current().name().unwrap()]);
            command.env("FOLLOW_URL", server.url()).env("FOLLOW_DB", &db).stdout(Stdio::null());
            let mut follower = command.spawn().unwrap();
            wait_until("the follower has started", || std::fs::remove_file(&started).is_ok());
            let (from, share) = (life * updates / kills, updates / kills);
            let kill_at = from + share * (life * 7 % 10 + 1) / 11;
            server.update(from..kill_at, updates / 10);
            thread::scope(|scope| {
                scope.spawn(|| server.update(kill_at..from + share, updates / 10));
                thread::sleep(Duration::from_millis(life % 7));
                assert!(follower.try_wait().unwrap().is_none(), "the follower died by itself");
                follower.kill().unwrap();
            });
            follower.wait().unwrap();
            let found = open().cursor();
            assert!(found >= cursor, "the cursor went back from {cursor} to {found}");
            cursor = found;
        }
        assert!(cursor > 0, "no killed follower had stored anything");
        let mut store = open();
        catch_up(&server, &mut store);
        assert_eq!(store.cursor(), updates);
        server.assert_mirrored_by(&store);
    }
}

fn follow_for_ever(url: &str, db: &std::path::Path) {
    let mut store = SnapshotStore::open(db).unwrap();
    let mut started = Some(db.with_extension("started"));
    let observe = |_: &Progress| {
        if let Some(path) = started.take() {
            std::fs::write(path, "").unwrap();
        }
        // A test that has failed removes the directory, and leaves no process behind.
        if db.exists() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    };
    NatsSource::connect(url, BUCKET).unwrap().follow(&mut store, observe).unwrap();
}
