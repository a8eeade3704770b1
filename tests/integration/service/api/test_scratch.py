from functree_service.api.scratch import ScratchSpace


def test_only_files_of_dead_processes_are_removed(tmp_path):
    active_space, new_space = ScratchSpace(tmp_path), ScratchSpace(tmp_path)
    active_space.remove_stale_files()
    (active_directory := active_space.allocate_directory()).mkdir()
    (tmp_path / "api-killed" / "0").mkdir(parents=True)
    (tmp_path / "upload-of-an-earlier-release").touch()
    new_space.remove_stale_files()
    new_space.close()
    assert list(tmp_path.rglob("*")) == [active_directory.parent, active_directory]
