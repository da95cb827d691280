//! Takes a written date and time apart. What the numbers of the date mean is left to the caller.

use jiff::civil::Time;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

#[derive(Clone, Copy, Debug)]
pub(super) enum Part {
    Number { value: i16, digits: usize },
    Month(i16),
}

#[derive(Debug)]
pub(super) struct Written {
    pub(super) date: [Part; 3],
    /// Written as 1.3.2024, which puts the day first wherever it is the custom.
    pub(super) dotted: bool,
    pub(super) time: Time,
    pub(super) offset_seconds: Option<i32>,
}

/// Reads `[weekday] date [time [AM|PM]] [offset]`.
pub(super) fn parse(text: &str) -> Option<Written> {
    let mut rest = Scanner(text);
    if rest.name_among(&WEEKDAYS).is_some() {
        rest.skip(&[',', '.']);
    }
    let first = rest.part()?;
    let dotted = rest.0.starts_with('.');
    let mut next_part = || {
        rest.skip(&['-', '/', '.', ',']);
        rest.part()
    };
    let date = [first, next_part()?, next_part()?];
    // In `Mar 1 12:10:45` the hour is no year.
    if rest.eat(":") && !date.iter().any(|part| matches!(part, Part::Number { digits: 4, .. })) {
        return None;
    }
    rest.skip(&['T', 't', ',', '_']);
    let time = if rest.0.is_empty() { Time::midnight() } else { rest.time()? };
    rest.skip(&[]);
    let offset_seconds = if rest.0.is_empty() { None } else { Some(offset_seconds(rest.0)?) };
    Some(Written { date, dotted, time, offset_seconds })
}

/// Reads `Z`, `UTC`, `+01`, `+0100`, `+01:00` or `GMT+1`.
pub(super) fn offset_seconds(text: &str) -> Option<i32> {
    let mut rest = Scanner(text);
    if ["z", "utc", "gmt"].iter().any(|name| rest.eat(name)) && rest.0.is_empty() {
        return Some(0);
    }
    let sign = if rest.eat("+") { 1 } else { rest.eat("-").then_some(-1)? };
    let (hours, minutes) = match rest.number()? {
        (both, 4) => (both / 100, both % 100),
        (hours, 1 | 2) if rest.eat(":") => (hours, rest.two_digits()?.into()),
        (hours, 1 | 2) => (hours, 0),
        _ => return None,
    };
    // Go prints the offset, then the zone's name.
    rest.eat(" utc");
    (rest.0.is_empty() && hours < 24 && minutes < 60)
        .then(|| sign * (i32::from(hours) * 3600 + i32::from(minutes) * 60))
}

struct Scanner<'a>(&'a str);

impl<'a> Scanner<'a> {
    /// Skips spaces and any of `marks`.
    fn skip(&mut self, marks: &[char]) {
        self.0 = self.0.trim_start_matches(|c: char| c.is_whitespace() || marks.contains(&c));
    }

    fn eat(&mut self, word: &str) -> bool {
        let split = self.0.split_at_checked(word.len());
        let rest = split.filter(|(start, _)| start.eq_ignore_ascii_case(word));
        rest.map(|(_, rest)| self.0 = rest).is_some()
    }

    fn take_while(&mut self, wanted: fn(&u8) -> bool) -> &'a str {
        let taken;
        (taken, self.0) = self.0.split_at(self.0.bytes().take_while(wanted).count());
        taken
    }

    /// A number of up to four digits, and how many it has.
    fn number(&mut self) -> Option<(i16, usize)> {
        let digits = self.take_while(u8::is_ascii_digit);
        Some((digits.parse().ok().filter(|_| digits.len() <= 4)?, digits.len()))
    }

    fn two_digits(&mut self) -> Option<i8> {
        self.number().filter(|&(_, digits)| digits == 2).map(|(value, _)| value as i8)
    }

    /// Takes one of `names`, or three or more of its first letters, and returns its position.
    fn name_among(&mut self, names: &[&str]) -> Option<usize> {
        let mut ahead = Scanner(self.0);
        let word =
            Some(ahead.take_while(u8::is_ascii_alphabetic)).filter(|word| word.len() >= 3)?;
        let position = names.iter().position(|name| Scanner(name).eat(word))?;
        self.0 = ahead.0;
        Some(position)
    }

    fn part(&mut self) -> Option<Part> {
        match self.name_among(&MONTHS) {
            Some(index) => Some(Part::Month(index as i16 + 1)),
            None => self.number().map(|(value, digits)| Part::Number { value, digits }),
        }
    }

    fn time(&mut self) -> Option<Time> {
        let mut hour = i8::try_from(self.number()?.0).ok()?;
        let minute = self.eat(":").then(|| self.two_digits())??;
        let (mut second, mut nanosecond) = (0, 0);
        if self.eat(":") {
            // Unix time has no leap seconds.
            second = self.two_digits().map(|second| if second == 60 { 59 } else { second })?;
            if self.eat(".") || self.eat(",") {
                let digits = self.take_while(u8::is_ascii_digit).bytes().chain([b'0'; 9]);
                nanosecond =
                    digits.take(9).fold(0, |sum, digit| sum * 10 + i32::from(digit - b'0'));
            }
        }
        self.skip(&[]);
        let afternoon = self.eat("pm") || self.eat("p.m.");
        if afternoon || self.eat("am") || self.eat("a.m.") {
            hour =
                (1..=12).contains(&hour).then_some(hour % 12 + if afternoon { 12 } else { 0 })?;
        }
        Time::new(hour, minute, second, nanosecond).ok()
    }
}
