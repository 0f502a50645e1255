from slim_stream.cli import main

main()
