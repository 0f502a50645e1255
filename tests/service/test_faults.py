from benchmarks import faults


def test_a_short_fault_run_ends_on_the_links_of_the_batch(tmp_path, kafka, world):
    told = []
    faults.run((world.left, world.right), tmp_path, faults=4, seed=1, say=told.append)
    assert "equal to link's" in told[-1]
