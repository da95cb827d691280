//! What a program leaves when no call fails.
//!
//! The other judges learn what is right from the run that they judge, so a program that ignores an
//! error makes its damaged result look intended. But one that prints the same as with no error, and
//! exits with 0, claims to have done the same work, and is held to that.

use brownout_model::tree::Tree;

use super::files::{FileExpectation, Listing};
use super::read::{IntendedOutput, ReaderOutput};
use super::{FailureKind, Rejection, Symptom};

const CLAIM: &str = "the program printed the same as with no error, and exited with 0";

#[derive(Clone, Debug)]
pub(crate) struct Intended {
    pub stdout: Vec<u8>,
    /// If the files are judged: each that the program changed.
    pub files: Vec<FileExpectation>,
    /// If a reader judges.
    pub output: Option<IntendedOutput>,
}

impl Intended {
    /// A rejection for each file that `tree` has in another form.
    pub fn judge_files(&self, tree: &Tree) -> Vec<Rejection> {
        let listing = Listing::of(tree);
        let rejections = self.files.iter().filter_map(|file| file.judge(&listing));
        rejections.map(|it| Rejection { reason: format!("{}; {CLAIM}", it.reason), ..it }).collect()
    }

    pub fn judge_output(&self, read: &ReaderOutput) -> Option<Rejection> {
        let IntendedOutput { at_end, older } = self.output.as_ref()?;
        let output = match read {
            Ok(output) => output,
            Err(failure) => {
                let reason = format!("{}; {CLAIM}", failure.reason);
                return Some(Rejection { reason, ..failure.clone() });
            }
        };
        let only_lost = older.iter().any(|older| older.difference(output).is_none());
        Some(Rejection {
            symptom: Symptom::WrongData,
            kind: Some(if only_lost { FailureKind::Loses } else { FailureKind::Corrupts }),
            file: None,
            reason: format!("the reader prints other data, though {CLAIM}"),
            output: at_end.difference(output)?,
        })
    }

    /// Whether it gave this rejection.
    pub fn gave(rejection: &Rejection) -> bool {
        rejection.reason.ends_with(CLAIM)
    }

    /// Gives up what another run with no error has left in another form, as it varies by itself.
    pub fn forget(&mut self, differences: &[Rejection]) {
        let names = |file: &FileExpectation, it: &Rejection| it.file == Some(file.name());
        self.files.retain(|file| !differences.iter().any(|it| names(file, it)));
        self.output.take_if(|_| !differences.is_empty());
    }
}
