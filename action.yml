name: Set up brownout-sim
description: Puts brownout-sim on the PATH, to test whether a program's data survives a crash
branding:
  icon: zap-off
  color: orange

inputs:
  release:
    description: >-
      The tag of the release whose static program is downloaded. Without one, the program is built
      from the action's source, which needs Rust and takes a few minutes.
    required: false

runs:
  using: composite
  steps:
    - shell: bash
      env:
        RELEASE: ${{ inputs.release }}
        REPOSITORY: ${{ github.action_repository || github.repository }}
      run: |
        "$GITHUB_ACTION_PATH/packaging/install" "$RUNNER_TEMP/brownout-sim" \
          "${RELEASE:+$GITHUB_SERVER_URL/$REPOSITORY/releases/download/$RELEASE}"
        echo "$RUNNER_TEMP/brownout-sim" >>"$GITHUB_PATH"
