//! The forms in which `run` and `merge` give a campaign's result.

use std::path::PathBuf;

use super::output::{Outcome, Problem, print_summary, reserve, save};
use crate::report::{RunReport, Summary, junit, pages};

#[derive(clap::Args, Debug)]
pub(super) struct Reports {
    /// Print one JSON value
    #[arg(long)]
    json: bool,
    /// Write JUnit XML here
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write a self-contained page here
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

impl Reports {
    pub fn reserve(&self) -> Result<(), Problem> {
        self.junit.iter().chain(&self.html).try_for_each(|path| reserve(path))
    }

    /// The verdict is printed even if a file cannot be written.
    pub fn deliver(&self, summary: &Summary, shrunk: &[RunReport]) -> Outcome {
        let junit = save(self.junit.as_deref(), || junit::render(summary));
        let page = save(self.html.as_deref(), || pages::campaign_page(summary, shrunk));
        let code = print_summary(summary, self.json)?;
        junit.and(page).map(|()| code)
    }
}
