//! `brownout-sim exec`, run on real programs.

#![cfg(all(feature = "cli", target_os = "linux"))]

mod acknowledgements;
mod attributes;
mod causes;
mod checkers;
mod demo;
mod directories;
mod durability;
mod every_fault;
mod fewer_states;
mod files;
mod injection;
mod known_causes;
mod large_directories;
mod library;
mod linux_rules;
mod mappings;
mod missing_syncs;
mod processes;
mod readers;
mod refusals;
mod refused_interfaces;
mod sandbox;
mod saved_cases;
mod second_crashes;
mod servers;
mod source_lines;
mod system_calls;
mod thread_orders;
mod unnoticed;
mod working_copies;
mod working_directory;
