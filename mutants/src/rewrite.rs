//! Putting all of a file's mutants into its text at once, each behind the switch.

use std::ops::Range;

use crate::find::{Form, Place};

/// One small wrong change.
#[derive(Clone, Debug)]
pub struct Mutant {
    /// What the switch knows it by.
    pub number: usize,
    pub code: String,
}

pub struct Rewritten {
    pub text: String,
    /// Ranges of `text`, and the mutants that may be to blame for an error there.
    pub owners: Vec<(Range<usize>, Vec<usize>)>,
}

struct Writer<'a> {
    source: &'a str,
    /// Those not yet written, by their start, the outer ones first.
    places: std::iter::Peekable<std::vec::IntoIter<(&'a Place, Vec<Mutant>)>>,
    out: Rewritten,
}

pub fn rewrite<'a>(source: &'a str, mut places: Vec<(&'a Place, Vec<Mutant>)>) -> Rewritten {
    places.retain(|(_, mutants)| !mutants.is_empty());
    // A comparison is written in two parts, so another place of its extent must lie around it.
    places.sort_by_key(|(Place { range, form, .. }, _)| {
        (range.start, std::cmp::Reverse(range.end), matches!(form, Form::Comparison(_)))
    });
    let out = Rewritten { text: String::new(), owners: Vec::new() };
    let mut writer = Writer { source, places: places.into_iter().peekable(), out };
    writer.copy(0..source.len());
    writer.out
}

impl Writer<'_> {
    /// Copies a range of the source, with the mutants inside it.
    fn copy(&mut self, Range { mut start, end }: Range<usize>) {
        while let Some((place, mutants)) = self.places.next_if(|(place, _)| place.range.end <= end)
        {
            self.out.text += &self.source[start..place.range.start];
            let from = self.out.text.len();
            self.place(place, &mutants);
            let numbers = mutants.iter().map(|mutant| mutant.number).collect();
            self.out.owners.push((from..self.out.text.len(), numbers));
            start = place.range.end;
        }
        self.out.text += &self.source[start..end];
    }

    fn each(&mut self, mutants: &[Mutant], text: impl Fn(usize, &str) -> String) {
        for Mutant { number, code } in mutants {
            let from = self.out.text.len();
            self.out.text += &text(*number, code);
            self.out.owners.push((from..self.out.text.len(), vec![*number]));
        }
    }

    fn place(&mut self, place: &Place, mutants: &[Mutant]) {
        let range = place.range.clone();
        match &place.form {
            Form::Expression => {
                self.out.text += "(";
                self.each(mutants, |n, code| {
                    format!("if crate::mutant::on({n}) {{ {code} }} else ")
                });
                self.out.text += "{ ";
                self.copy(range);
                self.out.text += " })";
            }
            Form::Comparison(operator) => {
                self.out.text += "(match (&(";
                self.copy(range.start..operator.start);
                self.out.text += "), &(";
                self.copy(operator.end..range.end);
                let operator = &self.source[operator.clone()];
                self.out.text += &format!(")) {{ (l, r) => {{ let o = *l {operator} *r; o");
                self.each(mutants, |n, code| {
                    format!(" ^ (o != crate::mutant::either(o, {n}, *l {code} *r))")
                });
                self.out.text += " } })";
            }
            Form::Body => {
                self.copy(range);
                self.each(mutants, |n, code| {
                    format!(" if crate::mutant::on({n}) {{ return {code}; }}")
                });
            }
            Form::Statement => {
                self.each(mutants, |n, _| format!("if !crate::mutant::on({n}) {{ "));
                self.copy(range);
                self.out.text += " }";
            }
            Form::Arm => {
                self.copy(range);
                self.each(mutants, |n, _| format!(" if !crate::mutant::on({n})"));
            }
        }
    }
}
