//! A campaign, or a program's crash test, as JUnit XML.

use std::time::Duration;

use brownout_model::text::printable;
use quick_junit::{NonSuccessKind, Property, Report, TestCase, TestCaseStatus, TestSuite};

use super::cause::Cause;
use super::program::ExecReport;
use super::{Ending, FailureRecord, Summary};

/// One test case for the campaign, or one for each of its failures.
pub(crate) fn render(summary: &Summary) -> String {
    let name = text(&summary.subject);
    let mut cases: Vec<_> = summary.failures.iter().map(failed).collect();
    if cases.is_empty() {
        let mut status = TestCaseStatus::success();
        // A campaign that was stopped has not passed.
        if summary.ending == Ending::Interrupted {
            status = TestCaseStatus::non_success(NonSuccessKind::Error);
            status.set_message(format!("interrupted after {} runs", summary.runs));
        }
        // The name stays the same from job to job, so that CI can follow its history.
        cases.push(TestCase::new(format!("{}, shard {}", summary.profile, summary.shard), status));
    }
    let facts = [("runs", summary.runs.to_string()), ("digest", summary.digest.into())];
    document(&name, summary.seconds, facts, cases)
}

/// A test case for each cause, named by its id and skipped if it is known. One more stands for the
/// rest of the run, unless a new cause has failed it.
pub(crate) fn render_program(command: &str, report: &ExecReport) -> String {
    let mut cases: Vec<_> = report.failures.iter().map(caused).collect();
    if report.error.is_some() || report.failures.iter().all(|cause| cause.known) {
        let mut status = match (&report.error, report.passed) {
            (None, true) => TestCaseStatus::success(),
            (None, false) => TestCaseStatus::non_success(NonSuccessKind::Failure),
            (Some(_), _) => TestCaseStatus::non_success(NonSuccessKind::Error),
        };
        let why = report.error.clone().unwrap_or_else(|| report.notes.join("; "));
        status.set_message(text(&why).replace('\n', " "));
        let mut rest = TestCase::new(format!("crash states under {}", report.profile), status);
        // A test case that has passed has no message.
        if report.passed && !report.notes.is_empty() {
            rest.set_system_out(text(&format!("note: {}", report.notes.join("\nnote: "))));
        }
        if !report.warnings.is_empty() {
            rest.set_system_err(text(&format!("warning: {}", report.warnings.join("\nwarning: "))));
        }
        cases.push(rest);
    }
    let facts = [("states", report.states.to_string()), ("profile", report.profile.to_string())];
    let breadth = report.breadth().into_iter();
    let breadth = breadth.map(|(label, n)| (label.to_lowercase().replace(' ', "_"), n.to_string()));
    let facts = facts.into_iter().map(|(label, value)| (label.to_owned(), value)).chain(breadth);
    document(&text(command), report.seconds, facts, cases)
}

fn caused(cause: &Cause) -> TestCase {
    let mut status = match cause.known {
        true => TestCaseStatus::skipped(),
        false => TestCaseStatus::non_success(NonSuccessKind::Failure),
    };
    status.set_message(text(cause.message())).set_description(text(&cause.to_string()));
    if let Some(kind) = cause.kind().filter(|_| !cause.known) {
        status.set_type(kind.to_string());
    }
    TestCase::new(cause.id(), status)
}

fn document(
    name: &str,
    seconds: f64,
    facts: impl IntoIterator<Item = (impl AsRef<str>, String)>,
    mut cases: Vec<TestCase>,
) -> String {
    cases.iter_mut().for_each(|case| _ = case.set_classname(name));
    let mut suite = TestSuite::new(name);
    suite
        .set_time(Duration::try_from_secs_f64(seconds).unwrap_or_default())
        .add_properties(
            facts.into_iter().map(|(label, value)| Property::new(label.as_ref(), value)),
        )
        .add_test_cases(cases);
    let mut report = Report::new(name);
    report.add_test_suite(suite);
    report.to_string().expect("writing to memory does not fail")
}

fn failed(failure: &FailureRecord) -> TestCase {
    let mut status = TestCaseStatus::non_success(NonSuccessKind::Failure);
    status
        .set_type(text(&failure.invariant))
        // A parser would turn an attribute's line breaks into spaces. The description keeps them.
        .set_message(text(&failure.message).replace('\n', " "))
        .set_description(text(&failure.to_string()));
    TestCase::new(failure.culprit(), status)
}

/// XML cannot hold some characters even when they are escaped. They are shown rather than dropped.
fn text(text: &str) -> String {
    printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Profile;
    use crate::report::FailureRecord;

    #[test]
    fn an_interrupted_campaign_is_an_error() {
        let mut summary = Summary::new("store", Profile::Posix);
        assert!(render(&summary).contains("failures=\"0\" errors=\"0\""));
        summary.ending = Ending::Interrupted;
        let xml = render(&summary);
        assert!(xml.contains("errors=\"1\"") && xml.contains("<error message="), "{xml}");
    }

    #[test]
    fn a_message_stays_text() {
        let mut summary = Summary::new("store", Profile::Posix);
        let message = "<a b=\"&\">\n\0\u{ffff}".to_owned();
        summary.failures.push(FailureRecord { seed: Some(7), message, ..FailureRecord::default() });
        let xml = render(&summary);
        assert!(xml.contains("message=\"&lt;a b=&quot;&amp;&quot;&gt; \\u{0}\u{fffd}\""), "{xml}");
        assert!(!xml.contains(['\0', '\u{ffff}']) && !xml.contains("<a "), "{xml}");
    }
}
