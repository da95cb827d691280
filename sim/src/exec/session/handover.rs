//! A session's part in a series: what it takes from the survey, and what it leaves for the next.

use std::sync::Arc;

use brownout_model::states::Replay;
use brownout_model::trace::{CallKind, Recording};

use super::Session;
use super::series::DirectoryChange;
use crate::exec::error::ExecError;
use crate::exec::judge::ProgramJudge;
use crate::exec::round::Purpose;
use crate::exec::workspace::Workspace;

impl Session<'_> {
    /// Notes what the program did to the directory, unless the next run gets a new one anyway.
    pub(super) fn note_change(
        &mut self,
        workspace: &Workspace,
        recording: &Recording,
    ) -> Result<(), ExecError> {
        if self.exec.round.repeats && self.exec.setup.is_none() {
            let mut replay = Replay::new(recording, self.exec.rules())?;
            let start = replay.visible().tree;
            replay.seek(recording.calls.len())?;
            let (root, end) = (workspace.root.clone(), replay.visible().tree);
            self.handover.change = Some(DirectoryChange { root, start, end });
        }
        Ok(())
    }

    /// The survey has had the crashes before a trial's fault. And no program can act on an error
    /// before it is told of it.
    pub(super) fn skip_surveyed(&self, recording: &mut Recording) {
        if let (true, Some(fault)) = (self.exec.round.follows_survey(), &self.exec.inject) {
            let mut failed = recording.calls.iter().filter(|call| call.fault.is_some());
            let told = if fault.is_late() { failed.next_back() } else { failed.next() };
            recording.tried_from = told.map_or(0, |call| call.number as usize);
        }
    }

    /// Keeps a survey's result, or compares another run's with it. Returns whether the session is
    /// to go on to the crash states.
    pub(super) fn weigh_result(
        &mut self,
        replay: &mut Replay,
        judge: &mut ProgramJudge,
    ) -> Result<bool, ExecError> {
        let (round, recording) = (&self.exec.round, replay.recording);
        if matches!(round.purpose, Purpose::Test) {
            return Ok(true);
        }
        replay.seek(recording.calls.len())?;
        let result = replay.visible();
        if matches!(round.purpose, Purpose::Survey) {
            self.handover.recording = Some(Arc::new(recording.clone()));
            // What a server writes as it stops, it has promised to nobody.
            let has_own_result = self.exec.client.is_none() || self.exec.reader.is_some();
            self.handover.intended = judge.intended(&result)?.filter(|_| has_own_result);
            return Ok(true);
        }
        let exit = recording.calls.iter().position(|call| call.kind == CallKind::Exit);
        let claims_all = exit.is_some() && recording.injected < exit;
        if let Some(intended) = &round.intended
            && claims_all
            && intended.stdout == recording.stdout
        {
            let departures = judge.departures(intended, &result)?;
            let departs = !departures.is_empty();
            self.handover.departures = Some(departures);
            match round.purpose {
                Purpose::Trial { confirmed: false, .. } if departs => return Ok(false),
                _ => judge.held_to = departs.then(|| intended.clone()),
            }
        }
        Ok(!matches!(round.purpose, Purpose::Control))
    }
}
