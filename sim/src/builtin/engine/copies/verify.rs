//! `verify` names what is damaged and nothing else, and a store that it passes can fall back.

use brownout::{Engine, Finding, StorageEngine, VerifyReport};

use super::StoreCopy;
use super::harmed::HarmedCopy;
use super::objects::{Object, Role};
use crate::Result;
use crate::builtin::engine::compare::check_same_bits;
use crate::builtin::engine::entity::OwnedEntry;
use crate::builtin::engine::scratch::DB;
use crate::builtin::expect::{require, same, unexcused};

const INVARIANT: &str = "true-findings";

impl HarmedCopy<'_> {
    /// `opened` is the store, if it opens. Returns the report, unless `verify` refuses the store.
    pub fn verify(&self, opened: Option<&Engine>) -> Result<Option<VerifyReport>> {
        let (opens, hits) = (opened.is_some(), &self.hits);
        let report = match self.copy.store(DB).verify() {
            Err(error) if !error.is_damage() && self.is_refusal(&error) && !opens => {
                return Ok(None);
            }
            report => report?,
        };
        let findings = &report.findings;
        require!(
            INVARIANT,
            report.recovers == opens && findings.iter().all(|it| it.survivable) == opens,
            "after harm to {hits:?} the store opens: {opens}, and verify says {report:?}"
        );
        if !self.was_sound() {
            return Ok(Some(report));
        }
        if hits.is_empty() {
            self.check_objects(findings, opens)?;
        }
        if self.hit_one_group() {
            let gaps =
                findings.iter().filter_map(|finding| self.gap_in(&finding.detail).transpose());
            let count = gaps.collect::<Result<Vec<_>>>()?.len();
            require!(INVARIANT, count <= 1, "one sector of the log has cost {findings:?}");
        }
        if let Some(opened) = opened.filter(|_| findings.is_empty()) {
            let context = format_args!("verify has passed the store after harm to {hits:?}");
            unexcused(INVARIANT, context, self.check_fallback(opened))?;
        }
        Ok(Some(report))
    }

    fn check_objects(&self, findings: &[Finding], opens: bool) -> Result<()> {
        let all = &self.casualties.0;
        let is_hidden = |object: &Object| {
            let is_its_manifest =
                |it: &Object| (it.role, it.checkpoint) == (Role::Manifest, object.checkpoint);
            object.role != Role::Manifest && all.iter().any(is_its_manifest)
        };
        let name = |object: &Object| {
            let what = match object.role {
                Role::Manifest => "the manifest".to_owned(),
                Role::Chunk => {
                    let hash = blake3::Hash::from_bytes(*object.key.last_chunk()?).to_hex();
                    format!("chunk {}", &hash[..12])
                }
                Role::IndexPage => "a page of the index".to_owned(),
            };
            Some(format!("{what} of checkpoint {}", object.checkpoint))
        };
        // A checkpoint needs no index, so a page that is merely gone is no damage.
        let is_damage =
            |it: &&Object| !(is_hidden(it) || (it.role == Role::IndexPage && it.is_deleted));
        let mut expected: Vec<_> = all.iter().filter(is_damage).filter_map(name).collect();
        let mut found: Vec<_> = findings.iter().map(|finding| finding.object.clone()).collect();
        expected.sort();
        found.sort();
        same(INVARIANT, "verify does not name the damaged objects", expected, found)?;
        let newest = self.original.status.checkpoint.map(|id| format!(" of checkpoint {id}"));
        let is_of_newest =
            |it: &&Finding| newest.as_ref().is_some_and(|end| it.object.ends_with(end));
        require!(
            INVARIANT,
            findings.iter().filter(is_of_newest).all(|it| it.survivable == opens),
            "the store opens: {opens}, and verify says {findings:?}"
        );
        Ok(())
    }

    /// How many events `text` says cannot be read, which must be those of one commit.
    pub fn gap_in(&self, text: &str) -> Result<Option<u64>> {
        let words: Vec<_> = text.split([' ', ',']).collect();
        let range = words.windows(4).find_map(|words| match words {
            ["events", first, "to", last] => first.parse::<u64>().ok().zip(last.parse().ok()),
            _ => None,
        });
        let Some((first, last)) = range else { return Ok(None) };
        let ends = &self.copy.run.scratch.commit_ends;
        let is_a_commit = ends.windows(2).any(|pair| (pair[0] + 1, pair[1]) == (first, last));
        require!(INVARIANT, is_a_commit, "no commit had the events in {text:?}");
        Ok(Some(last - first + 1))
    }

    /// Takes the newest checkpoint away from another copy.
    fn check_fallback(&self, opened: &Engine) -> Result<()> {
        let Some(newest) = opened.status().checkpoint else { return Ok(()) };
        let second = StoreCopy::on(&self.copy.disk, self.copy.run);
        let backend = second.backend()?;
        backend.delete(&opened.checkpoint_keys(newest)?[0])?;
        backend.flush()?;
        let fallen_back = second.store(DB).read_only(true).open()?;
        let [expected, found] = [opened, &fallen_back].map(OwnedEntry::all_of);
        check_same_bits("those of the newest checkpoint", &expected, &found)
    }
}
