use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use super::*;

type Body = Box<dyn FnOnce()>;

fn verdict(seed: u32, bodies: Vec<Body>) -> Option<String> {
    let error = run(seed, bodies, &mut |_| {}).err()?.to_string();
    Some(error.split(':').next().unwrap().to_owned())
}

fn verdicts(bodies: impl Fn() -> Vec<Body>) -> Vec<Option<String>> {
    let all: BTreeSet<_> = (0..200).map(|seed| verdict(seed, bodies())).collect();
    all.into_iter().collect()
}

struct Held<'a>(&'a Cell<bool>);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.set(false);
    }
}

fn lock(taken: &Cell<bool>) -> Held<'_> {
    request(Request::Pause);
    while taken.replace(true) {
        request(Request::Contend("a test"));
    }
    Held(taken)
}

#[test]
fn a_seed_gives_one_order_and_seeds_give_every_order() {
    let order = |seed| {
        let order = Rc::new(RefCell::new(String::new()));
        let thread = |name| {
            let order = Rc::clone(&order);
            move || {
                for _ in 0..3 {
                    request(Request::Pause);
                    order.borrow_mut().push(name);
                }
            }
        };
        run(seed, ['a', 'b'].map(thread), &mut |_| {}).unwrap();
        order.take()
    };
    assert_eq!(order(7), order(7));
    // Three of six places can be chosen in 20 ways.
    assert_eq!((0..3000).map(order).collect::<BTreeSet<_>>().len(), 20);
}

#[test]
fn locks_deadlock_only_when_taken_in_two_orders() {
    let threads = |orders: [[usize; 2]; 2]| {
        let locks = Rc::new([Cell::new(false), Cell::new(false)]);
        let thread = |order: [usize; 2]| {
            let locks = Rc::clone(&locks);
            Box::new(move || drop(order.map(|at| lock(&locks[at])))) as Body
        };
        orders.map(thread).into()
    };
    assert_eq!(verdicts(|| threads([[0, 1], [0, 1]])), [None]);
    assert_eq!(verdicts(|| threads([[0, 1], [1, 0]])), [None, Some(DEADLOCK.to_owned())]);
}

#[test]
fn a_pause_between_a_check_and_its_wait_loses_the_wake_up() {
    let threads = |has_gap: bool, has_timeout: bool| {
        let ready = Rc::new(Cell::new(false));
        let seen = Rc::clone(&ready);
        let sleeper = move || {
            while !seen.get() {
                if has_gap {
                    request(Request::Pause);
                }
                request(Request::Wait { condvar: 1, has_timeout });
            }
        };
        let waker = move || {
            ready.set(true);
            request(Request::Notify { condvar: 1, all: false });
        };
        vec![Box::new(sleeper) as Body, Box::new(waker)]
    };
    for has_timeout in [false, true] {
        assert_eq!(verdicts(|| threads(false, has_timeout)), [None]);
        assert_eq!(verdicts(|| threads(true, has_timeout)), [None, Some(LOST_WAKE_UP.to_owned())]);
    }
}

#[test]
fn a_panic_unwinds_every_thread_though_a_destructor_needs_anothers_lock() {
    struct LocksOnDrop(Rc<Cell<bool>>);
    impl Drop for LocksOnDrop {
        fn drop(&mut self) {
            lock(&self.0);
        }
    }
    for seed in 0..50 {
        let taken = Rc::new(Cell::new(false));
        let [first, third] = [(); 2].map(|()| LocksOnDrop(Rc::clone(&taken)));
        let second = Rc::clone(&taken);
        let sleep = || loop {
            request(Request::Wait { condvar: 1, has_timeout: false });
        };
        let bodies: [Body; 3] = [
            Box::new(move || {
                let _first = first;
                sleep()
            }),
            Box::new(move || {
                let _held = lock(&second);
                sleep()
            }),
            Box::new(move || {
                let _third = third;
                panic::resume_unwind(Box::new(7))
            }),
        ];
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| run(seed, bodies, &mut |_| {})));
        assert_eq!(outcome.unwrap_err().downcast_ref(), Some(&7));
        assert_eq!(Rc::strong_count(&taken), 1);
        assert!(!std::thread::panicking());
    }
}
