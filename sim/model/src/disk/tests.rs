//! Aimed damage, cues and rare paths.

use super::{Cue, Disk, RareDice, RarePath};
use crate::fault::{Aim, Fault, Injection};
use crate::profile::Profile;
use crate::trace::At;

/// Three synced files, written in order. Each has 10 bytes that are not zero, at 100.
fn prepared() -> Disk {
    let disk = Disk::new(Profile::Posix, 0);
    for name in ["a", "b", "c"] {
        disk.write(name, [&[0; 100][..], &[7; 10], &[0; 900]].concat()).unwrap();
    }
    disk.sync_all().unwrap();
    disk
}

fn flip(disk: &Disk, aim: Aim, skip: u32, seed: u32) {
    disk.arm(&mut disk.machine(), Injection { fault: Fault::BitFlip, skip, seed, aim: Some(aim) });
}

#[track_caller]
fn assert_hit(disk: &Disk, name: &str) {
    let [hit] = &disk.damage()[..] else { panic!("{:?}", disk.damage()) };
    assert!(hit.path.ends_with(name) && (100..110).contains(&hit.offset), "{hit:?}");
}

#[test]
fn damage_finds_the_latest_writes_that_are_on_the_disk() {
    for (seed, (skip, name)) in (0..).zip([(0, "c"), (1, "b"), (2, "a"), (u32::MAX, "a")]) {
        let disk = prepared();
        disk.write("unsynced", [1; 10]).unwrap();
        flip(&disk, Aim::Written, skip, seed);
        assert_hit(&disk, name);
    }
}

#[test]
fn damage_comes_just_before_a_read_and_spares_what_the_step_has_seen() {
    let disk = prepared();
    flip(&disk, Aim::Read, 1, 0);
    assert_eq!(disk.read("c").unwrap(), disk.read("c").unwrap());
    assert_eq!(disk.damage(), []);
    assert_ne!(disk.read("a").unwrap(), disk.peek("b").unwrap());
    assert_hit(&disk, "a");
    assert_eq!(disk.machine().plan.fired[0].skip, 2);
}

#[test]
fn a_cues_fault_and_crash_count_from_the_branch_and_are_recorded_from_the_step() {
    let disk = prepared();
    let (file, fault) = (disk.open("a").unwrap(), Fault::FailedSync);
    disk.sometimes("rare", true);
    let faults = [Some(Injection { fault, skip: 1, seed: 0, aim: None }), None];
    disk.machine().plan.changes = 0;
    disk.machine().arm_cue(Cue { salt: 0, one_in: 1, faults, crash_after: Some(2) });
    for is_rare in [false, false, false, true] {
        disk.sometimes("rare", is_rare);
        file.sync().unwrap();
    }
    assert_eq!(file.sync().unwrap_err().raw_os_error(), Some(5));
    assert!(!disk.is_halted() && file.sync().is_err());
    let plan = &disk.machine().plan;
    assert_eq!((plan.fired[0].skip, &plan.crashed_at), (4, &Some(At::Call(5))));
}

#[test]
fn the_rare_paths_that_dice_took_are_taken_again_by_their_places() {
    let disk = prepared();
    let offer = || [(); 40].map(|()| disk.buggify("early"));
    assert_eq!(offer(), [false; 40]);
    disk.machine().plan.probes.dice = Some(RareDice { salt: 0, on_one_in: 1, taken_one_in: 4 });
    assert!(!disk.undisturbed(|| offer().contains(&true)));
    let drawn = offer();
    let taken: Vec<RarePath> = disk.machine().plan.probes.finish();
    assert!((1..40).contains(&taken.len()));
    disk.machine().plan.probes.asked = taken;
    assert_eq!(offer(), drawn);
}
