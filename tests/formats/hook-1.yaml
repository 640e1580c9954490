# perago-fence-format: 1
# Written by `perago prepare`. A merge that names the head it was made for lands only on that head.
# Merges that name none are not affected.
name: perago publish fence
on:
  pre-merge:
hooks:
  - id: expected_head
    type: lua
    properties:
      script: |
        local expected = action.commit.metadata["perago.expected_head"]
        if expected == nil then
          return
        end
        local actual = action.commit.parents[1]
        if actual ~= expected then
          error("PERAGO_STALE_HEAD " .. actual)
        end
