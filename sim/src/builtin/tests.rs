//! A recorded case is the run that it was recorded from.

use crate::Profile;

#[test]
fn a_seeds_case_replays_to_the_same_digest() {
    // These have real threads, and a test suite of their own.
    let on_path = ["engine-fjall", "example-on-path"];
    for entry in
        super::all(None).iter().filter(|it| !it.planted_bug && !on_path.contains(&&*it.name))
    {
        let seeds = if entry.name == "example" { 0..60 } else { 0..2 };
        for (seed, &profile) in seeds.zip(Profile::ALL.iter().cycle()) {
            let (first, case) = entry.harness.examine(profile.into(), seed);
            let again = entry.harness.replay(profile.into(), &case.unwrap()).unwrap();
            assert_eq!(first.digest, again.digest, "{} seed {seed}", entry.name);
        }
    }
}
