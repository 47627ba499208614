from bulkfit.cli import main

main()
