from cachepact.cli.main import main

main()
